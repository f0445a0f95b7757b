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
    """A prior as typed. Its arguments are kept by label, so that they survive a change of family."""

    family: str = "Uniform"
    typed: dict[str, str] = field(default_factory=dict)

    @property
    def labels(self) -> tuple[str, ...]:
        return PRIORS[self.family][1]

    def stated(self, key: str) -> str | float:
        values = [number(key, f"“{label}”", self.typed.get(label, "")) for label in self.labels]
        return values[0] if self.family == FIXED else f"{self.family}({', '.join(map(repr, values))})"


@dataclass
class NoiseEntry:
    """An output's noise: "estimate", "known", or "column:" followed by a column's name. None until it is chosen."""

    choice: str | None = None
    typed: str = ""
