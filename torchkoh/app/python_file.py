"""A model's function from the user's own Python file."""

import copy
import functools
import hashlib
import inspect
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from torchkoh.errors import InputError, listing, suggestion

_PREFIX = "torchkoh_model_"


def place_in_model(error: BaseException | None) -> str | None:
    """The file and line of the user's model from which an error, or its cause, came."""
    while error is not None:
        for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
            if str(frame.f_globals.get("__name__")).startswith(_PREFIX):
                return f"{frame.f_code.co_filename}, line {line}"
        error = error.__cause__
    return None


@functools.lru_cache(maxsize=16)
def _module(path: Path, source: bytes) -> ModuleType:
    module = ModuleType(_PREFIX + hashlib.sha256(source).hexdigest()[:12])
    module.__file__, sys.modules[module.__name__] = str(path), module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # Last, so that a neighbour called random.py hides no library.
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        place, text = place_in_model(error) or str(path), str(error)
        if isinstance(error, SyntaxError) and error.filename == str(path):
            place, text = f"{path}, line {error.lineno}", error.msg
        raise InputError(f"{place}: {type(error).__name__}: {text}. Correct the file.") from None
    return module


def load_module(path: Path) -> ModuleType:
    """Run the file, unless it has been run as it now stands."""
    try:
        return _module(path, path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Paths are relative to the study file.") from None


class FileFunction:
    """A function that is pickled as its file and name, so that other processes and machines can call it."""

    def __init__(self, path: Path, name: str) -> None:
        members = vars(load_module(path))
        if not callable(members.get(name)):
            own = [
                key
                for key, value in members.items()
                if callable(value) and getattr(value, "__module__", None) == members["__name__"]
            ]
            raise InputError(f"{path} has no function {name!r}; it defines {listing(own)}.{suggestion(name, own)}")
        self.path, self.__name__, self.__wrapped__ = path, name, members[name]

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(getattr(self.__wrapped__, "forward", self.__wrapped__))

    def __getattr__(self, name: str) -> Any:
        """An ODE's methods, by which a model knows it."""
        if name not in ("_told", "_has_memory", "_microseconds"):
            raise AttributeError(name)
        method = getattr(self.__wrapped__, name)

        def told(**names: Any) -> "FileFunction":
            twin = copy.copy(self)
            twin.__wrapped__ = method(**names)
            return twin

        return told if name == "_told" else method

    def __repr__(self) -> str:
        return f"{self.path.name}:{self.__name__}"

    def __reduce__(self) -> tuple[Any, ...]:
        return FileFunction, (self.path, self.__name__)

    def __call__(self, /, **values: Any) -> Any:
        return self.__wrapped__(**values)
