"""The Python file that was named on the command line."""

import inspect
import sys
from pathlib import Path

from torchkoh.app.python_file import FileFunction, load_module
from torchkoh.errors import InputError
from torchkoh.files import as_path


class ModelFile:
    """A file's public functions, each with the arguments that it requires."""

    def __init__(self, stated: str) -> None:
        self.path = as_path("The model's file", stated).absolute()
        if self.path.suffix != ".py" or not self.path.is_file():
            raise InputError(f"{stated} is not a Python file. Name one such as model.py, or leave it out.")
        module = load_module(self.path)
        self.functions = {
            name: self._required_arguments(name)
            for name, value in vars(module).items()
            if callable(value)
            and not inspect.isclass(value)
            and not name.startswith("_")
            and getattr(value, "__module__", None) == module.__name__
        }
        if not self.functions:
            raise InputError(f"{stated} defines no function. Add the model, as in: def fall_time(h, g): ...")

    def _required_arguments(self, name: str) -> list[str]:
        return [
            argument.name
            for argument in inspect.signature(FileFunction(self.path, name)).parameters.values()
            if argument.default is argument.empty
            and argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
        ]

    def sources(self) -> list[Path]:
        """The file, and the neighbours that it has imported, relative to its folder."""
        home, found = self.path.parent, {Path(self.path.name)}
        for name, module in list(sys.modules.items()):
            file, package = Path(getattr(module, "__dict__", {}).get("__file__") or ""), name.partition(".")[0]
            if package != "torchkoh" and (file == home / f"{package}.py" or file.is_relative_to(home / package)):
                found.add(file.relative_to(home))
        return sorted(found)
