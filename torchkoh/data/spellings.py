"""Which columns of a header could serve a name."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from torchkoh.data.headers import is_unit

_WITH_UNIT = re.compile(r"(.+?)(?:[\s/]*\(((?:[^()]|\([^()]*\))*)\)|[\s/]*\[([^][]*)\]|\s+/\s+(\S+))")
_PARTS = {"real": ("(?i:real|re)", "['′’]"), "imag": ("(?i:imaginary|imag|im)", "(?:['′’]{2}|[\"″”])")}
_UNCERTAINTY = re.compile(r"(?i)(?:^|[\W_])(?:sd|se|sem|std|stdev|sigma|err|errors?|unc|uncertainty)(?:$|[\W_])")


class Match(NamedTuple):
    """A column, the unit in its header, and the sign that makes it what was asked for."""

    column: int
    unit: str = ""
    sign: int = 1


def _squeezed(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name.removeprefix("'")).replace("_", " ").split())


def _folded(name: str) -> str:
    return _squeezed(name).casefold()


def is_uncertainty(header: str) -> bool:
    return bool(_UNCERTAINTY.search(header))


class Spellings:
    """The names of a header, each also without its unit, and regardless of case and spaces."""

    def __init__(self, header: Sequence[str]) -> None:
        self._header, self._known = header, set(header)
        self._split = [self._without_unit(name.strip()) for name in header]
        self._tiers: list[dict[str, list[Match]]] = [{} for _ in range(6)]
        for index, (name, (bare, unit, slashed)) in enumerate(zip(header, self._split, strict=True)):
            whole, short = Match(index, "" if slashed else unit), Match(index, unit)
            self._tiers[0].setdefault(name, []).append(whole)
            self._tiers[1 + slashed].setdefault(bare, []).append(short)
            self._tiers[3].setdefault(_folded(name), []).append(whole)
            self._tiers[4 + slashed].setdefault(_folded(bare), []).append(short)

    def _without_unit(self, name: str) -> tuple[str, str, bool]:
        """The name, its unit, and whether a bare slash parts them. Ratios such as I/I0 and dx/dt stay whole."""
        if match := _WITH_UNIT.fullmatch(name):
            return match[1], (match[2] or match[3] or match[4] or "").strip(), False
        bare, _, unit = (part.strip() for part in name.partition("/"))
        ratio = unit in self._known or unit.startswith(bare) or unit.endswith(("0", "max", "ref"))
        derivative = bare.startswith("d") and re.fullmatch("d[A-Za-z]", unit) and unit != "dB"
        return (
            (bare, unit, True) if bare and unit and (is_unit(unit) or not (ratio or derivative)) else (name, "", False)
        )

    def matches(self, name: str, taken: Sequence[str]) -> list[Match]:
        """The columns that fit the name most closely, passing over those that spell a name in `taken`."""
        if name in self._tiers[0]:
            return self._tiers[0][name]
        for tier, key in zip(self._tiers[1:], (name, name, *[_folded(name)] * 3), strict=True):
            if found := [
                match
                for match in tier.get(key, ())
                if self._header[match.column] not in taken
                and ((bare := self._split[match.column][0]) == name or bare not in taken)
            ]:
                return found
        return []

    def differs_in_case(self, name: str, column: int) -> bool:
        return _squeezed(name) not in (_squeezed(self._header[column]), _squeezed(self._split[column][0]))

    def rivals(self, name: str, column: int, taken: Sequence[str]) -> list[str]:
        """The other columns that a symbol could stand for, if its match differs in case: `time` for `t` beside `T`."""
        if len(_folded(name)) > 2 or not self.differs_in_case(name, column):
            return []
        used = {match.column for other in taken for match in self.matches(other, taken)} | {column}
        derived = re.compile(rf"{re.escape(self._split[column][0])}[\W\d_]")
        return [
            self._header[index]
            for index, (bare, _, _) in enumerate(self._split)
            if index not in used
            and not (derived.match(bare) or is_uncertainty(bare))
            and any(word.startswith(_folded(name)) for word in re.split(r"[\W_]+", bare.casefold()))
        ]

    def parts(self, name: str, part: str) -> list[Match]:
        """The columns that hold the "real" or the "imag" part of a name, such as Re(Z), Z_im or -Z''."""
        word, prime = _PARTS[part]
        for base in (re.escape(name), f"(?i:{re.escape(name)})"):
            pattern = re.compile(
                rf"'?(?P<minus>[-−–] ?)?(?:{base}(?:[._ ]?{word}| ?\({word}\)|{prime})"
                rf"|{word}(?:[._ ]?{base}| ?[(\[{{]{base}[)\]}}]))"
            )
            found = []
            for index, (bare, unit, _) in enumerate(self._split):
                whole = pattern.fullmatch(self._header[index].strip())
                if match := whole or pattern.fullmatch(bare):
                    found.append(Match(index, "" if whole else unit, -1 if match["minus"] else 1))
            if found:
                return found
        return []
