"""An external program as a model's function."""

import hashlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchkoh.errors import InputError, is_number, listing, require_positive, suggestion
from torchkoh.files import as_path
from torchkoh.runs.outcomes import Outputs, Point, SetupError, curve_length
from torchkoh.runs.processes import STDERR, STDOUT, run_program
from torchkoh.runs.reading import read_outputs, read_text

_FORMAT = r"(?::([<>]?[-+ ]?#?\d*(?:\.\d+)?[deEfFgG]))?"


def _pattern(names: Iterable[str]) -> re.Pattern[str]:
    name = "|".join([*map(re.escape, names), r"[^\W\d]\w*"])
    return re.compile(rf"\{{(\{{(?:{name})(?::[^{{}}]*)?\}})\}}|\{{({name}){_FORMAT}\}}")


def placeholders(text: str, names: Iterable[str] = ()) -> set[str]:
    """The names that the text asks for. `${NAME}` counts only if it is one of `names`."""
    names = tuple(names)
    return {
        match[2]
        for match in _pattern(names).finditer(text)
        if match[2] and (match[2] in names or text[match.start() - 1 : match.start()] != "$")
    }


def _written(value: Any, placeholder: re.Match[str]) -> str:
    _, name, form = placeholder.groups()
    if isinstance(value, tuple):
        return ",".join(_written(own, placeholder) for own in value)
    if isinstance(value, str):
        if not value.isprintable():
            raise SetupError(f"{name!r} is {value!r}, which would break a line of the program's input. Rename it.")
    elif not form:
        return repr(float(value))
    elif form.endswith("d"):
        if not float(value).is_integer():
            raise SetupError(
                f"{placeholder[0]} needs a whole number, but {name!r} is {value!r}. Round it in the design."
            )
        value = int(value)
    try:
        return format(value, form or "")
    except ValueError as error:
        raise SetupError(f"The format in {placeholder[0]} is not valid: {error}. Correct it.") from None


def fill(text: str, point: Point) -> str:
    """Put in the values, with every digit unless a format is given. `{{name}}` gives a literal `{name}`.

    Other braces, as in JSON or a solver's dictionary, are left as they are. A curve's values have commas between them.
    """
    return _pattern(point).sub(
        lambda match: _written(point[match[2]], match) if match[2] in point else match[1] or match[0], text
    )


def fill_template(text: str, point: Point) -> str:
    """For a curve, a line with an input is written once for each row, unless the input stands in square brackets."""
    if (rows := curve_length(point)) is None:
        return fill(text, point)
    pattern, lines = _pattern(point), []
    for line in text.split("\n"):
        if any(
            isinstance(point.get(match[2]), tuple)
            and not (line[: match.start()].rstrip().endswith("[") and line[match.end() :].lstrip().startswith("]"))
            for match in pattern.finditer(line)
        ):
            lines += [
                fill(line, {name: own[row] if isinstance(own, tuple) else own for name, own in point.items()})
                for row in range(rows)
            ]
        else:
            lines.append(fill(line, point))
    return "\n".join(lines)


_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")
_SCRIPT_SUFFIXES = (".awk", ".bat", ".jl", ".lua", ".m", ".pl", ".ps1", ".py", ".r", ".sh", ".tcl")
_MOST_SCRIPT_BYTES = 2**20
PathLike = str | os.PathLike[str]


def _inside(what: str, stated: Any) -> str:
    path = as_path(what, stated)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise InputError(f"{what} must be a file inside the run's own folder, such as 'out.txt'; got {stated!r}.")
    return path.as_posix()


def _template_paths(template: Any) -> dict[str, Path]:
    """Map the name of each file in a run's folder to its template."""
    if isinstance(template, Mapping):
        pairs = [(_inside("A key of template", name), as_path("template", path)) for name, path in template.items()]
    else:
        stated = [] if template is None else template if isinstance(template, list | tuple) else [template]
        paths = [as_path("template", path) for path in stated]
        pairs = [(path.stem if path.suffix in _TEMPLATE_SUFFIXES else path.name, path) for path in paths]
    if len({STDOUT, STDERR, *dict(pairs)}) < len(pairs) + 2:
        raise InputError("Two files would have one name in a run's folder. Give template={'name': path, ...}.")
    return dict(pairs)


def _read_template(path: Path) -> str:
    try:
        return path.read_bytes().decode(errors="surrogateescape")
    except OSError as error:
        raise InputError(f"Cannot read the template {path}: {error.strerror}. Check its path.") from None


def _argument_identity(argument: str) -> str:
    """A script by its content and any other file by its name, so that a study may move to another machine."""
    if argument == sys.executable:
        return "python"
    if not (os.path.isabs(argument) and os.path.isfile(argument)):
        return argument
    path = Path(argument)
    if os.access(path, os.R_OK) and path.stat().st_size <= _MOST_SCRIPT_BYTES:
        content = path.read_bytes()
        if path.suffix.lower() in _SCRIPT_SUFFIXES or content.startswith(b"#!"):
            return hashlib.sha256(content).hexdigest()
    return path.name  # The program may itself write to such a file.


class Command:
    """A program that makes one run, as in `Model(Command([...]), parameters={...}, inputs=[...])`.

    Each run has a folder of its own as its working directory. There is no shell. A run of a curve or a history is
    given all its rows, and must write a value of each output for each.

    Args:
        arguments: The program and its arguments. `{name}` or `{name:.6e}` stands for an input or a parameter.
            An argument that names an existing file is made absolute.
        template: A file with such placeholders, or several, or a mapping from names in the run's folder to them.
            Each is filled in and written there, by default under its own name less ".template", ".tmpl" or ".tpl".
        output: The file in the run's folder that holds the outputs. By default they are read from stdout.
        timeout: The seconds after which a run is killed, with its process group, and counts as failed.
        base: The folder that relative paths start from. By default, the working directory at construction.
    """

    _runs_only = True

    def __init__(
        self,
        arguments: Sequence[PathLike | float],
        *,
        template: PathLike | Sequence[PathLike] | Mapping[str, PathLike] | None = None,
        output: PathLike | None = None,
        timeout: float | None = None,
        base: PathLike | None = None,
    ) -> None:
        if not isinstance(arguments, list | tuple) or not arguments or arguments[0] == "":
            raise InputError(
                f"arguments must be a list such as ['./solver', '--depth', '{{h}}'], not {arguments!r}. There is no "
                "shell to split a string."
            )
        for argument in arguments:
            if not (isinstance(argument, str | os.PathLike) or is_number(argument)) or "\0" in str(argument):
                raise InputError(f"Each of a command's arguments must be text, a path or a number, not {argument!r}.")
        folder = (Path() if base is None else as_path("base", base)).absolute()
        paths = _template_paths(template)
        self._templates = {name: _read_template(folder / path) for name, path in paths.items()}
        self._executable = {name for name, path in paths.items() if os.access(folder / path, os.X_OK)}
        self._output = None if output is None else _inside("output", output)
        if self._output in paths:
            raise InputError(f"output is {output!r}, which is also the name of a template. Rename one.")
        self._timeout = None if timeout is None else require_positive("timeout", timeout)
        texts = [os.fspath(item) if isinstance(item, os.PathLike) else str(item) for item in arguments]
        self._arguments = [self._located(text, folder, paths, program=not index) for index, text in enumerate(texts)]

    def _located(self, argument: str, base: Path, templates: Mapping[str, Path], *, program: bool) -> str:
        """Make an argument mean in the run's folder what it meant in the base folder."""
        if Path(argument).as_posix() in (*templates, self._output):
            return argument
        path = base / os.path.expanduser(argument)
        for name, template in templates.items():
            if path == base / template:
                return os.path.join(os.curdir, name) if program else name
        if program and not os.path.dirname(argument) and shutil.which(argument):
            return argument
        return str(path) if os.path.isfile(path) or (program and os.path.dirname(argument)) else argument

    def __repr__(self) -> str:
        return f"Command({self._arguments})"

    def __call__(self, /, **values: float) -> float:
        """Make one run, in a temporary folder, of a program that gives one number, bare or named y."""
        self._check(values, values)
        return CommandRunner(self, ("y",))(values, None)["y"]

    def _check(self, names: Collection[str], varied: Collection[str]) -> None:
        """Refuse a placeholder without a value, and a value that would never reach the program."""
        asked = set().union(*(placeholders(text, names) for text in (*self._arguments, *self._templates.values())))
        if unknown := sorted(asked - set(names)):
            raise InputError(
                f"The command has the placeholder {{{unknown[0]}}}, but the inputs and parameters are {listing(names)}."
                f" Name it in Model(inputs=[...]), or write {{{{{unknown[0]}}}}} to keep the braces."
                f"{suggestion(unknown[0], names)}"
            )
        if unused := [name for name in varied if name not in asked]:
            raise InputError(
                f"{listing(unused)} would never reach the program. Put {{{unused[0]}}} in its arguments or a template."
            )

    def _identity(self) -> list[Any]:
        return [list(map(_argument_identity, self._arguments)), sorted(self._templates.items()), self._output]


@dataclass(frozen=True)
class CommandRunner:
    """Makes one run in the folder, or in a temporary one."""

    command: Command
    outputs: Sequence[str]

    def __call__(self, point: Point, folder: Path | None) -> Outputs:
        if folder is None:
            with tempfile.TemporaryDirectory(prefix="torchkoh-run-", ignore_cleanup_errors=True) as temporary:
                return self(point, Path(temporary) / "run")
        command = self.command
        if folder.exists():
            shutil.rmtree(folder)  # What an earlier attempt wrote must not be read as this one's output.
        (folder / (command._output or STDOUT)).parent.mkdir(parents=True)
        for name, text in command._templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(fill_template(text, point).encode(errors="surrogateescape"))
            if name in command._executable:
                (folder / name).chmod(0o755)
        run_program([fill(argument, point) for argument in command._arguments], folder, command._timeout)
        return read_outputs(read_text(folder / (command._output or STDOUT)), self.outputs, curve_length(point))
