"""Priors written as text, such as "Uniform(7, 12)". The text is parsed, never executed."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

from torchkoh.errors import InputError, is_number, listing, require_finite, suggestion
from torchkoh.parameters.families import FAMILIES
from torchkoh.parameters.joint import MultivariateNormal
from torchkoh.parameters.populations import Hierarchical, PerGroup
from torchkoh.parameters.prior import Prior

Makers = Mapping[str, Callable[..., Any]]

_OF_PARAMETERS: Makers = FAMILIES | {own.__name__: own for own in (Hierarchical, PerGroup, MultivariateNormal)}
_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_EARLIER = re.compile(r"""load\(\s*(['"])(.*?)\1\s*\)\s*\.as_prior\((.*)\)""", re.DOTALL)
_KEYWORD = re.compile(r"\s*(?:(\w+)\s*=)?(.*)", re.DOTALL)
_QUOTED = r"""'[^']*'|"[^"]*\""""
_CONSTANTS = {"true": True, "false": False, "none": None}
_FOLDED = {name.lower(): name for name in _OF_PARAMETERS}
_MOST_DEPTH = 8


def looks_like_prior(text: str) -> bool:
    """Tell a prior, even a misspelt one, from the name of a column such as "sd (mm)"."""
    name, bracket, _ = text.lower().partition("(")
    return bool(bracket and suggestion(name.strip(), _FOLDED))


def _entries(text: str) -> list[str]:
    """The parts between those commas that are outside all brackets and quotes."""
    parts, start, depth = [], 0, 0
    for mark in re.finditer(rf"{_QUOTED}|[][(),]", text):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if depth > _MOST_DEPTH:
            raise InputError(f"A prior may have brackets at most {_MOST_DEPTH} deep.")
        if mark[0] == "," and not depth:
            parts.append(text[start : mark.start()])
            start = mark.end()
    if depth:
        raise InputError(f"The brackets in {text.strip()!r:.60} do not match. Close each one.")
    return [*parts, text[start:]] if text[start:].strip() else parts


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text.strip()!r:.40} is not a number. Write one such as 2.5, 1e-3 or inf.") from None


def _argument(text: str) -> Any:
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        return list(map(_argument, _entries(text[1:-1])))
    if call := _CALL.fullmatch(text):
        return _made(call, _OF_PARAMETERS)
    return _CONSTANTS[text.lower()] if text.lower() in _CONSTANTS else _number(text)


def _made(call: re.Match[str], makers: Makers) -> Any:
    if call[1] not in makers:
        close = _FOLDED.get(call[1].lower(), call[1])
        hint = suggestion(close, makers) or f" The priors here are {listing(makers, 20)}."
        raise InputError(f"There is no prior called {call[1]!r}.{hint}")
    maker, by_position = makers[call[1]], []
    by_name: dict[str, Any] = {}
    signature, read = inspect.signature(maker), _number if call[1] in FAMILIES else _argument
    shown = [name + "=true" * (own.kind is own.KEYWORD_ONLY) for name, own in signature.parameters.items()]
    usage = f"Write {call[1]}({', '.join(shown)})."
    for name, value in (_KEYWORD.findall(entry)[0] for entry in _entries(call[2])):
        if name in by_name or (by_name and not name):
            raise InputError(f"The arguments of {call[0]!r:.60} are repeated or out of order. {usage}")
        if name:
            by_name[name] = read(value)
        else:
            by_position.append(read(value))
    try:
        signature.bind(*by_position, **by_name)
    except TypeError as error:
        raise InputError(f"Cannot read {call[0]!r:.60}: {error}. {usage}") from None
    return maker(*by_position, **by_name)


def parse_prior(what: str, stated: Any, makers: Makers = FAMILIES) -> Prior | float:
    """A prior from its text, or the number that fixes an unknown."""
    if is_number(stated):
        return require_finite(what, stated)
    if not isinstance(stated, str) or not (call := _CALL.fullmatch(stated.strip())):
        raise InputError(f'Give a prior such as "Uniform(7, 12)", or a number without quotes; got {stated!r:.60}.')
    return _made(call, makers)


def parse_parameter(what: str, stated: Any, earlier: Callable[[str, Any], Any]) -> Any:
    """Whatever `Model` takes for a parameter. `earlier` gives the prior from a stored result's path and names."""
    text = stated.strip() if isinstance(stated, str) else ""
    if isinstance(stated, list):
        return [
            parse_prior(what, own) if isinstance(own, list) else parse_parameter(what, own, earlier) for own in stated
        ]
    if text.startswith("["):
        return _argument(text)
    if found := _EARLIER.fullmatch(text):
        if not (names := [name[1:-1] for name in re.findall(_QUOTED, found[3])]):
            raise InputError("Name the unknowns in quotes, as in load('first.out').as_prior(['E', 'nu']).")
        return earlier(found[2], names if len(names) > 1 or found[3].lstrip().startswith("[") else names[0])
    if "as_prior" in text:
        raise InputError("Write an earlier result as in \"load('first.out').as_prior(['E', 'nu'])\".")
    return parse_prior(what, stated, _OF_PARAMETERS)
