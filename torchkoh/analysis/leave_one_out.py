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
from torchkoh.errors import InputError
from torchkoh.findings import Finding, caution
from torchkoh.inference.fit import Fit, remembered
from torchkoh.inference.pareto import smooth_rows
from torchkoh.observations.distributions import Gaussian, log_density
from torchkoh.observations.mixtures import INTERVAL, Mixtures
from torchkoh.observations.model import ObservationModel
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.requests import FIGURES, place_columns

HIGH_K = 0.7
_EVEN = 1.0
"""Weights whose logarithms span less than this need no smoothing, whatever the shape of their tail."""
_WORKING_NUMBERS = 2**18
_COLUMNS = ("measured", "mean", "sd", "lower", "upper", "covered", "log_density", "pareto_k")


def affordable_draws(fit: Fit) -> Array:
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
    """Split conditional scales into the variance beside the value's own Student-t noise, and that noise's scale."""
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
    return judged_against(observation, mixtures, outputs, measured, sides, whole=whole) | {
        "log_density": top + np.log(np.exp(products - top[:, None]).sum(1) / totals),
        "pareto_k": shapes,
        "unreliable": uneven & (shapes > HIGH_K),
    }


def judged_against(
    observation: ObservationModel, mixtures: Mixtures, outputs: Array, measured: Array, sides: Array, *, whole: bool
) -> dict[str, Array]:
    """The predictions of some values. An interval covers a limit if it reaches the limit's own side."""
    levels = as_array(mixtures.cdf(as_tensor(measured)))
    moments = (
        observation.user_figures(mixtures.figures(), mixtures, outputs)
        if whole
        else as_array(torch.stack([mixtures.mean, mixtures.sd]))
    )
    covered = ((levels >= INTERVAL[0]) | (sides > 0)) & ((levels <= INTERVAL[1]) | (sides < 0))
    return dict(zip(FIGURES, moments, strict=False)) | {"side": sides.astype(np.int8), "covered": covered}


def _table(fit: Fit, *, whole: bool) -> pd.DataFrame:
    if fit.posterior.lacking:
        raise InputError(f"Leave-one-out predictions need {fit.posterior.lacking}.")
    problem, values = fit.posterior.problem, affordable_draws(fit)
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


def laid_out(problem: Problem, table: pd.DataFrame) -> pd.DataFrame:
    """The columns that users see."""
    places = place_columns(problem, problem.points[table["row"]], ("row", "output", *_COLUMNS, "side"))
    shown = [*_COLUMNS[:1], *["side"] * (problem.dataset.sides is not None), *_COLUMNS[1:]]
    return pd.concat([table[["row"]], pd.DataFrame(places, index=table.index), table[["output", *shown]]], axis=1)


def left_out_table(fit: Fit) -> tuple[pd.DataFrame, list[str]]:
    """The table that users see, and warnings."""
    problem, table = fit.posterior.problem, _table(fit, whole=True)
    return laid_out(problem, table), unreliable_notes(problem, table)


def _unreliable_places(problem: Problem, table: pd.DataFrame) -> str:
    return problem.source.places(np.unique(table["row"][table["unreliable"]]).tolist())


def unreliable_notes(problem: Problem, table: pd.DataFrame) -> list[str]:
    if not (count := int(table["unreliable"].sum())):
        return []
    return [
        f"{count} of {len(table):,} leave-one-out predictions have a Pareto k above {HIGH_K}: the posterior leans "
        "heavily on each of those measurements, so their scores are uncertain and tend to be too good. Check "
        f"{_unreliable_places(problem, table)} for mistakes."
    ]


def left_out_summary(fit: Fit) -> pd.DataFrame:
    """A row for each output. The error is in the user's units, and leaves limits out."""
    problem, rows = fit.posterior.problem, []
    for output, part in left_out_scores(fit).groupby("output", sort=False):
        values = part.loc[part["side"] == 0, ["measured", "mean"]].to_numpy()
        values = np.exp(values) if problem.model.outputs.index(str(output)) in problem.observation.logged else values
        error = np.sqrt(np.mean(np.diff(values) ** 2)) if len(values) else np.nan
        figures = part["covered"].mean(), part["log_density"].sum(), int(part["unreliable"].sum())
        rows.append((output, len(part), error, *figures))
    return pd.DataFrame(rows, columns=["output", "count", "error", "coverage", "log_density", "high_k"])


_FALSE_ALARMS = 0.002
_LEAST_ROWS = 8
_POOR_COVERAGE = 0.85


def predictive_findings(fit: Fit) -> list[Finding]:
    """For a fit with which no other check has found fault. Otherwise these are no news."""
    problem, table, found = fit.posterior.problem, left_out_scores(fit), []
    alarm = _FALSE_ALARMS / table["output"].nunique()
    for output, part in table.groupby("output", sort=False):
        coverage, missed = part["covered"].mean(), int((~part["covered"]).sum())
        if (
            part["sd"].notna().all()
            and coverage < _POOR_COVERAGE
            and stats.binom.sf(missed - 1, len(part), 0.05) < alarm
        ):
            text = (
                f"Only {coverage:.0%} of the measurements of {output!r} lie in their 95% leave-one-out intervals, so "
                "predictions are too confident. Check the noise and its prior, and the discrepancy's if there is one."
            )
            found.append(caution("poor_coverage", text, output=output))
    # A group's own parameters rest on its few rows by design.
    if len(table) >= _LEAST_ROWS and table["unreliable"].any() and not problem.model._varying:
        text = f"The posterior leans heavily on {_unreliable_places(problem, table)}. Check those measurements."
        found.append(Finding("influential_rows", "note", text))
    return found
