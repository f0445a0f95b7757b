"""Leave-one-out predictions of the measurements, by Pareto-smoothed importance sampling.

See Vehtari, Gelman and Gabry (2017), and Bürkner, Gabry and Vehtari (2021) for measurements that are correlated.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import torch
from scipy import stats

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.errors import InputError, listing
from torchkoh.findings import Finding
from torchkoh.inference.fit import Fit, remembered
from torchkoh.inference.pareto import smooth_rows
from torchkoh.observations.distributions import Gaussian, log_density
from torchkoh.observations.mixtures import INTERVAL, Mixtures
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.requests import FIGURES, place_columns

HIGH_K = 0.7
_EVEN = 1.0
"""Weights whose logarithms span less than this need no smoothing, whatever the shape of their tail."""
_WORKING_NUMBERS = 2**18
_COLUMNS = ("measured", "mean", "sd", "lower", "upper", "covered", "log_density", "pareto_k")


def _draws(fit: Fit) -> Array:
    """Fewer serve where there are many measurements, as each then moves the posterior less."""
    count = fit.posterior.problem.dataset.count
    affordable = np.clip(3e5 / fit.posterior.workload.microseconds, 400, 4000)
    return fit.thinned(int(min(affordable, max(2e6 / count, 200))))


@torch.no_grad()
def conditionals(posterior: Posterior, values: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the places of some values in long form, and their (places, draws) centres and scales given the others."""
    problem, likelihood, places = posterior.problem, posterior.likelihood, posterior.problem.dataset.places
    if all(solver.independent for solver in likelihood.solvers):  # There may be millions, so they come in parts.
        predictor, start = Predictor(posterior, values, problem.points, "model", problem.observation.factors), 0
        for mean, _ in predictor.moments():
            rows = slice(start, start := start + mean.shape[-1])
            scale, measured = predictor.noise_scales(predictor.values, mean, rows), places[:, rows] >= 0
            yield places[:, rows][measured], as_array(mean)[:, measured].T, as_array(scale)[:, measured].T
        return
    moments, batch = np.empty((2, problem.dataset.count, len(values))), posterior.workload.batch
    for start in range(0, len(values), batch):
        some = as_tensor(values[start : start + batch], posterior.device)
        for solver, solution in zip(likelihood.solvers, likelihood.state(some).solutions, strict=True):
            own = places[solver.layout.places]
            for whole, part in zip(moments, solution.leave_one_out() if own.size else (), strict=False):
                whole[own.ravel(), start : start + batch] = as_array(part.expand(len(some), *own.shape).flatten(1).T)
    yield np.arange(problem.dataset.count), moments[0], moments[1]


def _without_own_variances(posterior: Posterior, values: Array, places: Array, scales: Array) -> tuple[Array, Array]:
    """Split conditional scales into the variance that is not the value's own Student-t noise, and that noise's scale."""
    noise, dataset = posterior.likelihood.noise(as_tensor(values, posterior.device)), posterior.problem.dataset
    outputs, rows = (own[places] for own in dataset.cells)
    assert noise.multipliers is not None
    sds = (
        as_array(noise.sd)[:, outputs % noise.sd.shape[1]].T
        * posterior.problem.observation.factors[rows, outputs, None]
    )
    own = sds**2 * as_array(noise.multipliers)[:, outputs, rows].T
    if not posterior.problem.observation.independent:  # The neighbours tell part of the noise, so it scales as a whole.
        return 0 * scales, scales * sds / np.sqrt(own)
    return (scales**2 - own).clip(0), sds + 0 * scales


def _densities(
    posterior: Posterior, values: Array, places: Array, centres: Array, scales: Array
) -> tuple[Array, Mixtures]:
    """The log densities (places, draws) of some calibrated values given the others, and their predictions."""
    dataset, observation = posterior.problem.dataset, posterior.problem.observation
    outputs, rows = (own[places, None] for own in dataset.cells)
    residuals = as_tensor(dataset.outputs[rows, outputs] - centres)
    marks = None if dataset.sides is None or not (sides := dataset.sides[rows, outputs]).any() else as_tensor(sides)
    if posterior.likelihood.noise_variances is None:
        densities = log_density(observation.distribution, residuals, as_tensor(scales), marks)
        return as_array(densities), Mixtures(as_tensor(centres).T, as_tensor(scales).T, observation.distribution)
    rest, own = map(as_tensor, _without_own_variances(posterior, values, places, scales))
    each = (
        log_density(Gaussian(), residuals, (rest + factor * own.square()).sqrt(), marks) + math.log(weight)
        for factor, weight in observation.distribution.variance_nodes()
    )
    return as_array(reduce(torch.logaddexp, each)), observation.predictive(as_tensor(centres).T, rest.T, own.T)


def pointwise_log_densities(posterior: Posterior, values: Array) -> Array:
    """That of each of the user's values in long form given the others and the unknowns, (draws, values)."""
    problem = posterior.problem
    whole = np.empty((len(values), problem.dataset.count))
    for places, centres, scales in conditionals(posterior, values):
        whole[:, places] = _densities(posterior, values, places, centres, scales)[0].T
    return whole + problem.observation.log_jacobians(problem.dataset)


def _figures(
    posterior: Posterior, values: Array, places: Array, centres: Array, scales: Array, *, whole: bool
) -> dict[str, Array]:
    """In the units that are calibrated, unless the table is wanted `whole`.

    Densities are always of the user's values.
    """
    dataset, observation = posterior.problem.dataset, posterior.problem.observation
    usable = np.isfinite(centres.sum(0) + scales.sum(0)) & scales.all(0)
    if usable.any() and not usable.all():  # An approximate sampler may leave draws at which the model fails.
        values, centres, scales = values[usable], centres[:, usable], scales[:, usable]
    outputs, rows = (own[places] for own in dataset.cells)
    measured, sides = (
        dataset.outputs[rows, outputs],
        np.zeros(len(rows)) if dataset.sides is None else dataset.sides[rows, outputs],
    )
    densities, mixtures = _densities(posterior, values, places, centres, scales)
    uneven, log_weights, shapes = np.ptp(densities, axis=1) > _EVEN, -densities, np.full(len(measured), np.nan)
    log_weights[uneven], shapes[uneven] = smooth_rows(log_weights[uneven])
    if whole:
        shapes[~uneven] = smooth_rows(log_weights[~uneven])[1]
    log_weights -= log_weights.max(1, keepdims=True)
    weights, products = np.exp(log_weights), log_weights + densities
    totals, top = weights.sum(1), products.max(1)
    mixtures = replace(mixtures, weights=as_tensor(weights / totals[:, None]).T)
    levels = as_array(mixtures.cdf(as_tensor(measured)))
    moments = (
        observation.user_figures(mixtures.figures(), mixtures, outputs)
        if whole
        else as_array(torch.stack([mixtures.mean, mixtures.sd]))
    )
    return dict(zip(FIGURES, moments, strict=False)) | {
        "side": sides,
        "covered": ((levels >= INTERVAL[0]) | (sides > 0)) & ((levels <= INTERVAL[1]) | (sides < 0)),
        "log_density": top + np.log(np.exp(products - top[:, None]).sum(1) / totals),
        "pareto_k": shapes,
        "unreliable": uneven & (shapes > HIGH_K),
    }


def _table(fit: Fit, *, whole: bool) -> pd.DataFrame:
    if fit.posterior.lacking:
        raise InputError(f"Leave-one-out predictions need {fit.posterior.lacking}.")
    problem, values = fit.posterior.problem, _draws(fit)
    outputs, rows = problem.dataset.cells
    measured, width = (
        problem.measured[rows, outputs] if whole else problem.dataset.values,
        _WORKING_NUMBERS // len(values),
    )
    columns = {"row": rows, "output": np.array(problem.model.outputs)[outputs], "measured": measured}
    for places, *moments in conditionals(fit.posterior, values):
        for start in range(0, len(places), width):
            some = places[start : start + width]
            centres, scales = (np.ascontiguousarray(part[start : start + width]) for part in moments)
            for name, part in _figures(fit.posterior, values, some, centres, scales, whole=whole).items():
                if name not in columns:
                    columns[name] = np.empty(len(rows), part.dtype)
                columns[name][some] = part
    columns["log_density"] += problem.observation.log_jacobians(problem.dataset)
    return pd.DataFrame(columns)


@remembered
def left_out_scores(fit: Fit) -> pd.DataFrame:
    """A row for each measured value, without the intervals' ends, and with whether its estimate is `unreliable`."""
    return _table(fit, whole=False)


def left_out_table(fit: Fit) -> tuple[pd.DataFrame, list[str]]:
    """The table that users see, and warnings."""
    problem, table = fit.posterior.problem, _table(fit, whole=True)
    inputs = pd.DataFrame(
        place_columns(problem, problem.points[table["row"]], ("row", "output", *_COLUMNS)), index=table.index
    )
    return pd.concat([table[["row"]], inputs, table[["output", *_COLUMNS]]], axis=1), unreliable_notes(table)


def unreliable_notes(table: pd.DataFrame) -> list[str]:
    if not (count := int(table["unreliable"].sum())):
        return []
    return [
        f"{count} of {len(table):,} leave-one-out predictions have a Pareto k above {HIGH_K}: the posterior leans "
        "heavily on each of those measurements, so their scores are uncertain and tend to be too good. Check them for "
        "mistakes, or calibrate again without each."
    ]


def left_out_summary(fit: Fit) -> pd.DataFrame:
    """A row for each output."""
    rows = []
    for output, part in left_out_scores(fit).groupby("output", sort=False):
        error = np.sqrt(np.mean((part["measured"] - part["mean"]) ** 2))
        figures = part["covered"].mean(), part["log_density"].sum(), int(part["unreliable"].sum())
        rows.append((output, len(part), error, *figures))
    return pd.DataFrame(rows, columns=["output", "count", "error", "coverage", "log_density", "high_k"])


_FALSE_ALARMS = 0.002
_LEAST_ROWS = 8
_GROSS = 5.0
_POOR_COVERAGE = 0.85


def _outliers(scores: Array, alarm: float) -> Array:
    """Which standardised errors lie far from the rest. Outliers inflate an inferred sd, so the scale is robust."""
    if len(scores) < _LEAST_ROWS:
        return np.zeros(len(scores), dtype=bool)
    distances = np.abs(scores - np.median(scores))
    scale = np.quantile(distances, 0.75) / stats.norm.ppf(0.875)
    # That scale is about half as efficient as the sd.
    limit = max(stats.t.isf(alarm / (2 * len(scores)), (len(scores) - 1) / 2), _GROSS)
    return (distances > limit * scale) & (np.abs(scores) > 2)


def _outlier_text(fit: Fit, output: str, rows: Array) -> str:
    problem = fit.posterior.problem
    remedy = 'use noise=Noise(distribution="student")'
    if problem.type != "A" or not problem.observation.independent:
        remedy = 'leave them out: Noise(distribution="student") is only for type A with independent noise'
    elif not problem.observation.relative:
        remedy += ", or Noise(relative=True) if the scatter grows with the value"
    return (
        f"{output!r} has {len(rows)} gross outlier(s), in row(s) {listing(rows.tolist(), 8)}, counting from 0. Under "
        f"Gaussian noise they pull the parameters and widen the intervals. Correct them if they are mistakes, or "
        f"{remedy}."
    )


def predictive_findings(fit: Fit, *, misfit_known: bool) -> list[Finding]:
    """If another check has found that the model does not fit, low coverage is no news."""
    table, found = left_out_scores(fit), []
    alarm, explained = _FALSE_ALARMS / table["output"].nunique(), misfit_known
    for output, part in table.groupby("output", sort=False):
        scores, missed = ((part["measured"] - part["mean"]) / part["sd"]).to_numpy(), int((~part["covered"]).sum())
        if not np.isfinite(scores).all():
            continue
        if fit.posterior.problem.observation.distribution.gaussian and (far := _outliers(scores, alarm)).any():
            found.append(Finding("outliers", "caution", _outlier_text(fit, str(output), part["row"].to_numpy()[far])))
            explained = True
        elif (
            not misfit_known
            and (coverage := 1 - missed / len(part)) < _POOR_COVERAGE
            and stats.binom.sf(missed - 1, len(part), 0.05) < alarm
        ):
            text = (
                f"Only {coverage:.0%} of the measurements of {output!r} lie in their 95% leave-one-out intervals, so "
                "predictions are too confident. Check the noise and its prior, and the discrepancy's if there is one."
            )
            found.append(Finding("poor_coverage", "caution", text))
    if not explained and len(table) >= _LEAST_ROWS and table["unreliable"].any():
        rows = np.unique(table["row"][table["unreliable"]]).tolist()
        text = f"The posterior leans heavily on row(s) {listing(rows, 8)}, counting from 0. Check those measurements."
        found.append(Finding("influential_rows", "note", text))
    return found
