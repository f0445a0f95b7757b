"""Released names and arguments keep working. Add to tests/data/public-names.txt, but never change or remove a line."""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

from gpytorch.models import ExactGP

import torchkoh as koh
from torchkoh.app.arguments import build_parser

ROOT = Path(__file__).resolve().parent.parent
MADE_BY_THE_LIBRARY = ("Density", "Ranks", "Result", "Session")


def arguments(name, function):
    """A line for each argument, with its position if it has one, and its default if that is plain."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        position = "keyword" if argument.kind >= argument.KEYWORD_ONLY else place
        plain = argument.default is None or isinstance(argument.default, str | float | int | tuple)
        if argument.name != "self":
            yield f"{name}({argument.name}: {position}{f' = {argument.default!r}' * plain})"


def public_lines():
    for name in koh.__all__:
        value = getattr(koh, name)
        yield name
        if inspect.isclass(value) and issubclass(value, Exception):
            continue
        if name not in MADE_BY_THE_LIBRARY:
            yield from arguments(name, value)
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        for member in sorted({*dir(value), *fields}) if inspect.isclass(value) else ():
            if not member.startswith("_") and not (name == "Emulator" and hasattr(ExactGP, member)):
                yield f"{name}.{member}"
                if inspect.isfunction(method := getattr(value, member, None)):
                    yield from arguments(f"{name}.{member}", method)
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        yield from (
            f"torchkoh {command} {flag}"
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        )


def test_the_public_names_are_those_pinned():
    assert set(public_lines()) == set((ROOT / "tests" / "data" / "public-names.txt").read_text().splitlines())


def test_each_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [name for owner in (koh.Calibration, koh.Result) for name in dir(owner) if not name.startswith("_")]
    assert [name for name in (*koh.__all__, *members) if f"`{name}" not in page] == []


def test_heavy_libraries_are_imported_only_when_used():
    script = """
import sys, torchkoh
assert "torch" not in sys.modules
model = torchkoh.Model(lambda x, a: a * x, parameters={"a": torchkoh.Uniform(0, 5)})
torchkoh.Calibration(model, {"x": [1, 2, 3], "y": [2.1, 3.9, 6.2]}).run().summary()
heavy = {"SALib", "emcee", "gpytorch", "matplotlib", "pyro", "pyvbmc", "tensorboard", "xarray"}
print(sorted(heavy & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
