"""`{name}` in arguments and templates. Other braces, as in JSON or a solver's dictionary, are left as they are."""

import re
from collections.abc import Iterable

from torchkoh.runs.outcomes import Point, SetupError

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


def fill(text: str, point: Point) -> str:
    """Put in the values, with every digit unless a format is given. `{{name}}` gives a literal `{name}`."""

    def replacement(match: re.Match[str]) -> str:
        escaped, name, form = match.groups()
        if name not in point:
            return escaped or match[0]
        value = float(point[name])
        if not form:
            return repr(value)
        if form.endswith("d") and not value.is_integer():
            raise SetupError(f"{match[0]} needs a whole number, but {name!r} is {value!r}. Round it in the design.")
        try:
            return format(int(value) if form.endswith("d") else value, form)
        except ValueError as error:
            raise SetupError(f"The format in {match[0]} is not valid: {error}. Correct it.") from None

    return _pattern(point).sub(replacement, text)
