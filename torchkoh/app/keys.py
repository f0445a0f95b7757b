"""Reading the keys of a study, with errors that name the file and the key."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchkoh.errors import InputError, listing, suggestion

TOP_VALUES = ("version", "directory", "standardize", "device", "group", "transform", "origin")
TOP_SHORT_FORMS = ("experiments", "simulations", "surrogate", "discrepancy", "noise")


class StudyError(InputError):
    """A fault in a study.

    Attributes:
        origin: The file, or "The study" if there is none.
        key: Where the fault is, such as "parameters.g". Empty if it is the file as a whole.
        reason: The cause and the remedy, without the place.
    """

    def __init__(self, origin: str, key: str, reason: str) -> None:
        super().__init__(origin, key, reason)
        self.origin, self.key, self.reason = origin, key, reason

    def __str__(self) -> str:
        return f"{self.origin}, key {self.key}: {self.reason}" if self.key else f"{self.origin}: {self.reason}"


@dataclasses.dataclass(frozen=True)
class Section:
    """One table of a study, which knows where it stands."""

    values: Mapping[str, Any]
    origin: str
    folder: Path
    name: str = ""

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def _dotted(self, key: str) -> str:
        return ".".join(filter(None, (self.name, key)))

    def error(self, key: str, reason: str) -> StudyError:
        return StudyError(self.origin, self._dotted(key), reason)

    @contextmanager
    def blaming(self, key: str = "") -> Iterator[None]:
        """Attribute the library's refusals to a key."""
        try:
            yield
        except StudyError:
            raise
        except InputError as error:
            raise self.error(key, str(error)) from error

    def allow(self, keys: Iterable[str]) -> None:
        known = list(keys)
        for key in self.values:
            if key not in known:
                hint = suggestion(key, known) or f" The keys here are {listing(known, 20)}."
                if self.name and key in (*TOP_VALUES, *TOP_SHORT_FORMS):
                    hint = " It belongs at the top of the file, above the first [table]."
                raise self.error(key, f"There is no such key.{hint}")

    def table(self, key: str, short_form: Callable[[Any], Mapping[str, Any]] | None = None) -> "Section":
        """The table under a key, empty if there is none. `short_form` spells out a value that stands in its place."""
        values = self.values.get(key, {})
        if not isinstance(values, Mapping) and short_form is not None:
            values = short_form(values)
        if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
            raise self.error(key, f"This must be a table, [{self._dotted(key)}], not {values!r:.60}.")
        return Section(values, self.origin, self.folder, self._dotted(key))

    def get(self, key: str, check: Callable[[str, Any], Any], default: Any = None) -> Any:
        """A value that has passed a check such as `require_count`, or the default if the key is absent."""
        with self.blaming(key):
            return check(key, self.values[key]) if key in self.values else default

    def path(self, key: str) -> Path:
        if key not in self.values:
            raise self.error(key, f'This key is missing. Add {key} = "...", relative to the study file.')
        text = self.get(key, require_text)
        try:
            return self.folder / Path(text).expanduser()
        except RuntimeError:
            raise self.error(key, f"The home folder in {text!r} is unknown. Write the path in full.") from None

    def build(self, kind: Any, converted: Mapping[str, Any] | None = None) -> Any:
        """Pass each key to the dataclass's field of that name, so that the class alone says what is allowed."""
        self.allow(field.name for field in dataclasses.fields(kind) if field.init)
        values = {**self.values, **(converted or {})}
        try:
            return kind(**values)
        except (TypeError, ValueError) as error:
            found = {key: re.search(rf"\b{key}\b", str(error)) for key in values}
            places = {key: match.start() for key, match in found.items() if match}
            raise self.error(min(places, key=places.__getitem__, default=""), str(error)) from None


def require_text(what: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"{what} must be some text in quotes, not {value!r:.60}.")
    return value


def require_texts(what: str, value: Any) -> list[str]:
    if not isinstance(value, list | tuple):
        raise InputError(f'{what} must be a list, as in ["a", "b"], not {value!r:.60}.')
    return [require_text(f"Each entry of {what}", entry) for entry in value]
