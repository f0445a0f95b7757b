"""Priors written as text, such as "Uniform(7, 12)". The text is parsed, never executed."""

import inspect
import re
from typing import Any

from torchkoh.errors import InputError, is_number, listing, require_finite, suggestion
from torchkoh.parameters.families import FAMILIES
from torchkoh.parameters.prior import Prior

_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_FOLDED = {name.lower(): name for name in FAMILIES}


def looks_like_prior(text: str) -> bool:
    """Tell a prior, even a misspelt one, from the name of a column such as "sd (mm)"."""
    name, bracket, _ = text.lower().partition("(")
    return bool(bracket and suggestion(name.strip(), _FOLDED))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text.strip()!r:.40} is not a number. Write one such as 2.5, 1e-3 or inf.") from None


def parse_prior(what: str, stated: Any) -> Prior | float:
    """A prior from its text, or the number that fixes an unknown."""
    if is_number(stated):
        return require_finite(what, stated)
    if not isinstance(stated, str) or not (call := _CALL.fullmatch(stated.strip())):
        raise InputError(f'Give a prior such as "Uniform(7, 12)", or a number without quotes; got {stated!r:.60}.')
    if call[1] not in FAMILIES:
        close = _FOLDED.get(call[1].lower(), call[1])
        hint = suggestion(close, FAMILIES) or f" The priors are {listing(FAMILIES, 20)}."
        raise InputError(f"There is no prior called {call[1]!r}.{hint}")
    family, by_position = FAMILIES[call[1]], []
    by_name: dict[str, float] = {}
    signature = inspect.signature(family)
    usage = f"Write {call[1]}({', '.join(signature.parameters)})."
    for argument in call[2].split(",") if call[2].strip() else ():
        name, equals, value = (part.strip() for part in argument.rpartition("="))
        if name in by_name or (by_name and not equals):
            raise InputError(f"The arguments of {stated!r:.60} are repeated or out of order. {usage}")
        if equals:
            by_name[name] = _number(value)
        else:
            by_position.append(_number(value))
    try:
        signature.bind(*by_position, **by_name)
    except TypeError as error:
        raise InputError(f"Cannot read {stated!r:.60}: {error}. {usage}") from None
    return family(*by_position, **by_name)
