"""What an interval assumes of the model's bias, which the data cannot tell from a change in the parameters."""

import numpy as np

from torchkoh.analysis.identifiability import judged_priors, quick_table
from torchkoh.analysis.scores import residual_scores
from torchkoh.arrays import as_array
from torchkoh.errors import listing
from torchkoh.findings import Finding, caution
from torchkoh.inference.fit import Fit
from torchkoh.observations.mixtures import INTERVAL
from torchkoh.posterior.prediction import Predictor

_LARGER = 3
_SITES = 50
_MOST_QUOTED = 6


def _sizes(fit: Fit) -> dict[str, float]:
    """The posterior's root-mean-square bias over the measured rows of each output, in the user's units."""
    problem = fit.posterior.problem
    rows = slice(None, None, len(problem.points) // _SITES + 1)
    predictor = Predictor(fit.posterior, fit.thinned(200), problem.points[rows], "discrepancy")
    squares = predictor.reduced(1, lambda mean, variance, _: as_array((mean.square() + variance).mean(0))[None])[0]
    sizes = {}
    for index, (output, present) in enumerate(
        zip(problem.model.outputs, problem.dataset.present[:, rows], strict=True)
    ):
        if present.any():
            slopes = problem.measured[rows, index][present] if index in problem.observation.logged else 1.0
            sizes[output] = float(np.sqrt(np.mean(squares[index, present] * slopes**2)))
    return sizes


def _wider_intervals(fit: Fit, names: list[str]) -> dict[str, list[float]]:
    """The bias's share of each parameter's variance is multiplied, as if the bias were larger whatever the data say.

    A wider prior for its sd would not do: the part that the parameters cannot mimic pulls that sd back.
    """
    model, scores, table, intervals = fit.posterior.problem.model, residual_scores(fit), quick_table(fit), {}
    spread = np.linalg.pinv(scores.basis.T @ scores.directions)
    from_noise = dict(zip(model._priors, np.square(spread).sum(1), strict=True))
    for name in names:
        draws = fit.flat[:, fit.names.index(name)]
        share = max(table["discrepancy_correlation"][name] ** 2, 1 - from_noise.get(name, np.inf) / draws.var())
        ends, middle = np.quantile(draws, INTERVAL), np.median(draws)
        ends = middle + (ends - middle) * np.sqrt(1 + (_LARGER**2 - 1) * share)
        intervals[name] = ends.clip(*judged_priors(fit)[name].support).tolist()
    return intervals


def span(low: float, high: float) -> str:
    """With enough digits to tell the ends apart."""
    digits = int(np.clip(2.5 + np.log10(max(abs(low), abs(high), 1e-300) / max(high - low, 1e-300)), 3, 15))
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _confounded(fit: Fit, names: list[str], *, shaped: bool) -> Finding:
    sizes, intervals, units = _sizes(fit), _wider_intervals(fit, names), fit.posterior.problem.source.units
    assumed = [f"{size:.2g} {units.get(output, '')}".strip() + f" in {output!r}" for output, size in sizes.items()]
    wider = [f"{span(*ends)} for {name!r}" for name, ends in intervals.items()]
    text = (
        f"{listing(names)}: confounded with the discrepancy, since another value with another bias fits as well. The "
        "result is good for predictions near the data. As a physical value, a parameter rests on a bias of about "
        f"{', '.join(assumed[:_MOST_QUOTED])}, which the data cannot confirm. If the bias were three times as large, "
        f"the 95% interval would be {', and '.join(wider[:_MOST_QUOTED])}."
    )
    return caution(
        "confounded", text, ["bias_size" if shaped else "envelope"], names=names, bias=sizes, intervals=intervals
    )


def bias_findings(fit: Fit) -> list[Finding]:
    if (discrepancy := fit.posterior.problem.discrepancy) is None:
        return []
    found = []
    if fit.converged and (names := list((table := quick_table(fit)).index[table["confounded"]])):
        found.append(_confounded(fit, names, shaped=discrepancy.envelope is not None))
    if discrepancy.kind != "gp":
        text = (
            f"The {discrepancy.kind} discrepancy draws the parameters towards the values that fit best. If the model "
            "is biased, those are not the physical values."
        )
        found.append(caution("constrained_discrepancy", text, ["free_discrepancy"]))
    return found
