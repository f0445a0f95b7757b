"""Leave-one-out checks of the surrogate, over all runs and where the posterior lies."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc

from torchkoh.analysis.findings import Finding
from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.errors import InputError, listing
from torchkoh.gp.field import Sites
from torchkoh.inference.fit import Fit, remembered

if TYPE_CHECKING:
    from torchkoh.posterior.basis.term import BasisTerm
    from torchkoh.posterior.surrogate_term import SurrogateTerm

OVERCONFIDENT = "The surrogate is overconfident"
_ROUGH = "The surrogate is too rough"
_PROBES = 256
_NEIGHBOURS = 6
_FALSE_ALARMS = 0.001
_REMEDY = "Add runs at parameters drawn from this posterior, and calibrate again"


def _central(draws: Array) -> Array:
    """The draw whose ranks are nearest the middle, (1, unknowns)."""
    ranks = draws.argsort(0).argsort(0) - (len(draws) - 1) / 2
    return draws[np.square(ranks).sum(1).argmin(), None]


def _nearness(runs: Array, probes: Array) -> Array:
    """How often each run is among the nearest to a probe."""
    runs, probes = runs - runs.mean(0), probes - runs.mean(0)
    distances, count = np.square(runs).sum(1) - 2 * probes @ runs.T, min(_NEIGHBOURS, len(runs))
    return np.bincount(np.argpartition(distances, count - 1, axis=1)[:, :count].ravel(), minlength=len(runs))


def _figures(errors: Array, variances: Array, weights: Array, spread: float, noise: float) -> dict[str, float]:
    """Errors and variances are (runs, points), with several points only where a run is a curve."""
    weights, squares = weights / weights.sum(), errors**2 / np.maximum(variances, 1e-300)
    error = np.sqrt(weights @ np.square(errors).mean(1))
    return {
        "runs": 1 / (weights @ weights),
        "error": error,
        "error_to_spread": error / spread,
        "error_to_noise": error / noise,
        "standardized_error": np.sqrt(weights @ squares.mean(1)),
        "coverage": weights @ (squares < 1.96**2).mean(1),
    }


class _LeftOut(NamedTuple):
    """One output's errors and variances, (runs, points); the runs' weights near the posterior; the points there."""

    errors: Array
    variances: Array
    nearness: Array
    points: Array | slice


def _left_out_runs(fit: Fit, term: "SurrogateTerm", draws: Array, parameters: Array) -> Iterator[_LeftOut]:
    runs, measured = fit.posterior.problem.runs, fit.posterior.problem.measurements
    assert runs is not None
    training, nearness = term.training(as_tensor(_central(draws), fit.posterior.device)), {}
    errors, variances = (as_array(part[0, ..., None]) for part in term.process.leave_one_out(training))
    for index, seen in enumerate(~np.isnan(measured.outputs.T)):
        ran = ~np.isnan(runs.outputs[:, index])
        lengths = np.concatenate([as_array(own[0, index % own.shape[1]]) for own in training.hyperparameters.lengths])
        if (key := np.concatenate([lengths, ran, seen]).tobytes()) not in nearness:
            inputs = np.random.default_rng(0).choice(measured.inputs[seen] if seen.any() else runs.inputs, len(draws))
            points, probes = np.hstack([runs.inputs, runs.parameters])[ran], np.hstack([inputs, parameters])
            nearness[key] = _nearness(points / lengths, probes / lengths)
        yield _LeftOut(errors[index, ran], variances[index % len(variances), ran], nearness[key], slice(None))


def _left_out_curves(fit: Fit, term: "BasisTerm", parameters: Array) -> Iterator[_LeftOut]:
    """Nearness is in the length scales of the first component, and only the measured range of a curve counts."""
    assert term.frozen is not None
    lengths, inputs = as_array(term.frozen.hyperparameters.lengths[1][0, 0]), fit.posterior.problem.measurements.inputs
    nearness = _nearness(term.curves.parameters / lengths, parameters / lengths)
    inside = ((term.curves.grid >= inputs.min(0)) & (term.curves.grid <= inputs.max(0))).all(1)
    for errors, variances in zip(*(part.swapaxes(0, 1) for part in term.left_out_curves()), strict=True):
        yield _LeftOut(errors, variances, nearness, inside if inside.any() else slice(None))


@remembered
@torch.no_grad()
def _checks(fit: Fit) -> pd.DataFrame:
    """With `sd_to_noise`: the surrogate's own sd at the measured inputs, which leaves a simulator's scatter out."""
    posterior, problem, term = fit.posterior, fit.posterior.problem, fit.posterior.likelihood.surrogate
    runs, measured, draws = problem.runs, problem.measurements, fit.thinned(_PROBES)
    assert term is not None and runs is not None
    values = as_tensor(draws, posterior.device)
    parameters = np.broadcast_to(as_array(term.parameters(values)), (len(draws), len(runs.varied)))
    noise_sds = np.median(as_array(posterior.likelihood.noise_sd(values)), axis=0) * problem.noise.factors
    field = term.field(values[:: len(values) // 8 + 1])
    sites = Sites(as_tensor(measured.inputs[:: len(measured.inputs) // 16 + 1], posterior.device))
    own_sds = as_array(field.variance(field.project(sites)).clamp_min(0).nanmean((0, 2)).sqrt())
    if problem.basis:
        left_out = _left_out_curves(fit, cast("BasisTerm", term), parameters)
    else:
        left_out = _left_out_runs(fit, term, draws, parameters)
    rows = []
    for index, (errors, variances, nearness, points) in enumerate(left_out):
        seen, spread = ~np.isnan(measured.outputs[:, index]), float(np.nanstd(runs.outputs[:, index])) or np.nan
        noise = float(np.median(noise_sds[seen, index])) if seen.any() else np.nan
        for where, weights, kept in (("all", np.ones(len(errors)), slice(None)), ("posterior", nearness, points)):
            figures = _figures(errors[:, kept], variances[:, kept], weights, spread, noise)
            figures["sd_to_noise"] = own_sds[index % len(own_sds)] / noise
            rows.append({"output": problem.model.outputs[index], "where": where, **figures})
    return pd.DataFrame(rows)


def surrogate_table(fit: Fit) -> pd.DataFrame:
    if fit.posterior.likelihood.surrogate is None:
        raise InputError(f"A type {fit.posterior.problem.type} calibration has no surrogate to validate.")
    if fit.posterior.lacking:
        raise InputError(f"Validating the surrogate needs {fit.posterior.lacking}.")
    return _checks(fit).drop(columns="sd_to_noise")


def _near(fit: Fit) -> pd.DataFrame:
    """The checks where the posterior lies. `excess` is the error over the noise, if both estimates of it agree."""
    table = _checks(fit)
    table = table[table["where"] == "posterior"].set_index("output")
    expected = table["sd_to_noise"] * table["standardized_error"].clip(lower=1)
    return table.assign(excess=np.minimum(table["error_to_noise"], expected))


def surrogate_warnings(fit: Fit) -> list[str]:
    """A surrogate is faulted only for errors that are large enough to matter beside the noise."""
    table, found = _near(fit), []
    ratios, counts = table["standardized_error"], table["runs"]
    unlikely = chdtrc(counts, counts * ratios**2) < _FALSE_ALARMS / len(table)
    problem = fit.posterior.problem
    # The error of a curve is smooth, so it competes with the noise of a mean over many points.
    matters = 0.3 if not problem.basis else min(0.3, np.isfinite(problem.measurements.outputs).sum() ** -0.5)
    if (overconfident := unlikely & (ratios > 2) & (table["excess"] > matters)).any():
        found.append(
            f"{OVERCONFIDENT} about {listing(table.index[overconfident], 5)} where the posterior lies: its "
            f"leave-one-out errors there are {ratios[overconfident].max():.1f} times as large as it expects, so the "
            f"intervals may be too narrow and miss the truth. {_REMEDY}; or try Surrogate(kernel='matern32'), or "
            "nugget='learned' if the simulator is random."
        )
    if (rough := ~overconfident & (table["excess"] > 3) & (table["error_to_spread"] > 0.1)).any():
        worst = table.loc[table["excess"][rough].idxmax()]
        found.append(
            f"{_ROUGH} for {listing(table.index[rough], 5)} where the posterior lies: its leave-one-out error there "
            f"is {worst['error_to_noise']:.1f} times the noise and {worst['error_to_spread']:.0%} of the runs' "
            f"spread, so the posterior reflects the lack of runs more than the measurements. {_REMEDY}."
        )
    return found


def surrogate_findings(fit: Fit, shares: pd.Series) -> list[Finding]:
    """A note for a surrogate that is honest but adds to the uncertainty, given its shares of the variance."""
    if any(text.startswith((OVERCONFIDENT, _ROUGH)) for text in fit.warnings):
        return []
    table = _near(fit).loc[shares.index]
    if not (limiting := (table["excess"] > 1) | (shares > 0.25)).any():
        return []
    text = (
        f"More runs would sharpen the answer: for {listing(table.index[limiting], 5)}, the surrogate's leave-one-out "
        f"error near the posterior is {table['error_to_noise'][limiting].max():.1f} times the noise, and it makes "
        f"{shares[limiting].max():.0%} of the predictive variance. The intervals allow for that."
    )
    return [Finding("note", text)]
