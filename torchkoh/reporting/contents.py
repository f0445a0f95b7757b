"""What a report says, and in which order."""

from dataclasses import dataclass

from torchkoh.inference.fit import Fit
from torchkoh.reporting.checks import check_sections
from torchkoh.reporting.estimates import group_sections, summary_section
from torchkoh.reporting.record import problem_sections, run_sections
from torchkoh.reporting.tables import Section

__all__ = ["Chapter", "chapters", "kind_of", "summary_section"]

_TYPES = {
    "A": "the model itself, taken to be unbiased",
    "B": "a surrogate of the model, taken to be unbiased",
    "C": "the model itself, with a discrepancy",
    "D": "a surrogate of the model, with a discrepancy",
}


@dataclass(frozen=True)
class Chapter:
    """The names of its figures, which a result may lack, and its tables."""

    title: str
    figures: tuple[str, ...]
    sections: list[Section]


def kind_of(fit: Fit) -> str:
    kind = fit.posterior.problem.type
    return f"Type {kind} calibration: {_TYPES[kind]}"


def chapters(fit: Fit) -> list[Chapter]:
    """Those that follow the verdict, the fit and the estimates."""
    return [
        Chapter("How well it fits", ("nyquist", "groups", "discrepancy", "errors"), check_sections(fit)),
        Chapter("The unknowns", ("forest", "corner", "priors", "correlations"), group_sections(fit)),
        Chapter("The data and the model", (), problem_sections(fit)),
        Chapter(
            "The sampler",
            ("trace", "autocorrelation", "r_hat", "vbmc"),
            [summary_section(fit, worst=True), *run_sections(fit)],
        ),
    ]
