"""Turning what was typed into a study's values."""

import math
from dataclasses import dataclass, field

from torchkoh.app.keys import StudyError

FIXED = "Fixed"
PRIORS = {
    "Uniform": ("Anywhere in a range (uniform)", ("Lowest", "Highest")),
    "Normal": ("Near a best guess (normal)", ("Best guess", "Give or take (sd)")),
    "TruncatedNormal": ("Near a best guess, within limits", ("Best guess", "Give or take (sd)", "Lowest", "Highest")),
    "LogUniform": ("In a range of magnitudes (log-uniform)", ("Lowest", "Highest")),
    FIXED: ("Known exactly", ("Value",)),
    "LogNormal": ("Log-normal", ("Mean of the log", "Sd of the log")),
    "Gamma": ("Gamma", ("Shape", "Rate")),
    "InverseGamma": ("Inverse gamma", ("Shape", "Scale")),
    "Beta": ("Beta", ("a", "b")),
    "HalfNormal": ("Half-normal", ("Scale",)),
    "Cauchy": ("Cauchy", ("Centre", "Scale")),
    "HalfCauchy": ("Half-Cauchy", ("Scale",)),
    "Weibull": ("Weibull", ("Scale", "Shape")),
}
"""For each family, its description and the labels of its arguments."""


def fault(key: str, reason: str) -> StudyError:
    return StudyError("The page", key, reason)


def number(key: str, label: str, text: str) -> float:
    try:
        if not math.isnan(value := float(text)):
            return value
    except ValueError:
        pass
    got = f", not {text!r:.40}" if text.strip() else ""
    raise fault(key, f"{label} needs a number such as 2.5 or 1e-3{got}.")


def whole_number(key: str, label: str, text: str) -> int:
    if not text.strip().isdecimal() or len(text.strip()) > 18:
        raise fault(key, f"{label} needs a whole number such as 40.")
    return int(text)


@dataclass
class PriorEntry:
    """A prior as typed. Its arguments are kept by label, so that they survive a change of family.

    Attributes:
        differs, related: Whether each specimen has its own value, and whether those come from one population.
    """

    family: str = "Uniform"
    typed: dict[str, str] = field(default_factory=dict)
    differs: bool = False
    related: bool = True

    @property
    def labels(self) -> tuple[str, ...]:
        return PRIORS[self.family][1]

    def stated(self, key: str, *, grouped: bool = False) -> str | float:
        """A prior of magnitudes makes a population of logarithms, whose members stay positive."""
        values = [number(key, f"“{label}”", self.typed.get(label, "")) for label in self.labels]
        if self.family == FIXED:
            return values[0]
        prior = f"{self.family}({', '.join(map(repr, values))})"
        if not (grouped and self.differs):
            return prior
        if not self.related:
            return f"PerGroup({prior})"
        if self.family == "LogUniform" and 0 < values[0] < values[1]:
            return f"Hierarchical(mean=Uniform({math.log(values[0])!r}, {math.log(values[1])!r}), log=true)"
        if self.family == "LogNormal":
            return f"Hierarchical(mean={prior.removeprefix('Log')}, log=true)"
        return f"Hierarchical(mean={prior})"


@dataclass
class StateEntry:
    """One state of an ODE, as typed."""

    name: str = ""
    rate: str = ""
    initial: str = ""

    @property
    def first(self) -> float | str:
        """A number, or the name of a parameter or an input."""
        try:
            return float(self.initial)
        except ValueError:
            return self.initial.strip()


@dataclass
class NoiseEntry:
    """An output's noise: "estimate", "known", or "column:" followed by a column's name. None until it is chosen."""

    choice: str | None = None
    typed: str = ""
    logged: bool = False

    def sd_label(self, output: str) -> str:
        return "Sd, as a share (0.05 is 5%)" if self.logged else f"Sd, in the units of {output}"
