"""What the data say about each parameter, and what they cannot."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import torch
from scipy import stats
from scipy.special import ndtri

from torchkoh.arrays import Array, as_array
from torchkoh.errors import listing
from torchkoh.findings import Finding, caution
from torchkoh.inference.adaptive.sampler import AdaptiveSampler
from torchkoh.inference.adaptive.tuning import MANY
from torchkoh.inference.adaptive.weights import effective_size, normalised
from torchkoh.inference.fit import Fit, remembered
from torchkoh.inference.running import run_sampler
from torchkoh.inference.session import Session
from torchkoh.parameters.derived import Widened
from torchkoh.parameters.joint import Marginal
from torchkoh.parameters.prior import Prior
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.prediction import Predictor

_DEAREST_REFIT = 300.0
"""Microseconds an evaluation, times the number of parameters, up to which the run is repeated where need be."""


def judged_priors(fit: Fit) -> dict[str, Prior]:
    """The parameters that all groups share, and the means of populations."""
    model, priors = fit.posterior.problem.model, fit.posterior.space.priors
    names = (f"{name}.mean" if name in model._varying else name for name in model._priors)
    return {name: priors[name] for name in names if name in priors}


def _reweighted(draws: Array, log_weights: Array, least_share: float) -> float:
    weights = normalised(log_weights)
    return float((weights * draws).sum()) if effective_size(weights) >= least_share * len(draws) else np.nan


def _mean_if_narrowed(draws: Array, prior: Prior) -> float:
    """Halve the prior's width in its normal scores. That halves a normal prior's sd, and keeps any prior's bounds."""
    return _reweighted(draws, -1.5 * ndtri(prior.cdf(draws).clip(1e-15, 1 - 1e-15)) ** 2, 0.02)


def _mean_if_widened(fit: Fit, name: str, draws: Array, prior: Prior) -> float:
    """Reweight the draws if they reach wherever the new posterior does, and otherwise calibrate again."""
    wider, posterior = Widened(prior), fit.posterior
    moved = [old for old, new in zip(prior.support, wider.support, strict=True) if old != new]
    if all(np.abs(draws - bound).min() > 0.3 * draws.std() for bound in moved):
        mean = _reweighted(draws, as_array(wider.log_prob(draws) - prior.log_prob(draws)), 0.8)
        if np.isfinite(mean):
            return mean
    model = posterior.problem.model
    if (
        not posterior.evaluable
        or not fit.converged
        or isinstance(prior, Marginal)
        or len(posterior.space) > MANY
        or posterior.workload.microseconds * len(model._priors) > _DEAREST_REFIT
    ):
        return np.nan
    widened = Posterior(
        posterior.problem, posterior.device, posterior.simulator.prepared, priors=posterior.space.priors | {name: wider}
    )
    again = run_sampler(Session(widened, 1000, 0, max_seconds=60), AdaptiveSampler())
    return float(again.flat[:, again.names.index(name)].mean()) if again.converged else np.nan


@remembered
def prior_shifts(fit: Fit) -> Array:
    """The moves (parameters, 2) in posterior sds, for a prior twice and half as wide; NaN where not known."""
    shifts = []
    for name, prior in judged_priors(fit).items():
        draws = fit.thinned(10_000)[:, fit.names.index(name)]
        means = np.array([_mean_if_widened(fit, name, draws, prior), _mean_if_narrowed(draws, prior)])
        shifts.append((means - draws.mean()) / (draws.std() or np.nan))
    return np.reshape(shifts, (-1, 2))


_STRONG = 0.7
_FAR_TAIL = 0.001
_LITTLE_CONTRACTION = 0.2


def _contraction(draws: Array, prior: Prior) -> float:
    """One less the ratio of variances. For a heavy-tailed prior, squared interquartile ranges stand in for them."""
    spread = prior.quantile((np.arange(2000) + 0.5) / 2000)
    if spread.std() > 2 * stats.iqr(spread):
        return float(1 - (stats.iqr(draws) / stats.iqr(spread)) ** 2)
    return float(1 - draws.var() / spread.var())


def _correlation(draws: Array) -> Array:
    """Between the normal scores of the columns, so that a curved dependence counts too."""
    scores = ndtri((stats.rankdata(draws, axis=0) - 0.5) / len(draws))
    scores = (scores - scores.mean(0)) / np.maximum(scores.std(0), 1e-12)
    return scores.T @ scores / len(scores)


def _trade_offs(draws: Array) -> Array:
    """Which pairs depend strongly on each other: directly, with the others held fixed, or but for a sign."""
    direct = _correlation(draws)
    precision = np.linalg.inv(direct + 1e-6 * np.eye(len(direct)))
    partial = precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    folded = _correlation(np.abs(draws - np.median(draws, axis=0)))
    return (np.abs([direct, partial, folded]).max(0) > _STRONG) & ~np.eye(len(direct), dtype=bool)


def _confounding(fit: Fit, columns: list[int]) -> Array:
    """Each parameter's largest correlation with the discrepancy at a measured input."""
    problem = fit.posterior.problem
    if problem.discrepancy is None or not fit.posterior.evaluable:
        return np.full(len(columns), np.nan)
    values, inputs = fit.thinned(400), problem.points
    predictor = Predictor(fit.posterior, values, inputs[:: max(len(inputs) // 30, 1)], "discrepancy")
    means, variances = (as_array(torch.cat(parts, 2).flatten(1)) for parts in zip(*predictor.moments(), strict=True))
    centred = values[:, columns] - values[:, columns].mean(0)
    scale = np.outer(centred.std(0), np.sqrt(means.var(0) + variances.mean(0)))
    return np.abs(centred.T @ (means - means.mean(0)) / len(values) / np.maximum(scale, 1e-300)).max(1)


def _crowded_bound(draws: Array, prior: Prior) -> str:
    """The bound against which the data push the posterior, if any."""
    level = float(prior.cdf(np.median(draws)))
    for name, bound, pushed in zip(("lower", "upper"), prior.support, (level < 0.25, level > 0.75), strict=True):
        if pushed and np.mean(np.abs(draws - bound) < 0.25 * draws.std()) > 0.1:
            return name
    return ""


@remembered
def quick_table(fit: Fit) -> pd.DataFrame:
    priors = judged_priors(fit)
    names, columns = list(priors), [fit.names.index(name) for name in priors]
    draws = fit.thinned(4000)[:, columns]
    pairs, confounding = list(zip(draws.T, priors.values(), strict=True)), _confounding(fit, columns)
    table = {
        "contraction": [_contraction(*pair) for pair in pairs],
        "trades_off_with": [
            tuple(names[index] for index in row.nonzero()[0]) for row in (_trade_offs(draws) if names else ())
        ],
        "discrepancy_correlation": confounding,
        "confounded": confounding > _STRONG,
        "at_bound": [_crowded_bound(*pair) for pair in pairs],
    }
    return pd.DataFrame(table, index=names)


def identifiability_table(fit: Fit) -> pd.DataFrame:
    table, shifts = quick_table(fit).copy(), prior_shifts(fit)
    table.insert(1, "shift_if_widened", shifts[:, 0])
    table.insert(2, "shift_if_narrowed", shifts[:, 1])
    return table


def _groups(partners: dict[str, tuple[str, ...]]) -> list[list[str]]:
    """Join parameters that are linked by trade-offs."""
    groups: list[set[str]] = []
    for name, others in partners.items():
        linked = {name, *others}.union(*(group for group in groups if group & {name, *others}))
        groups = [*(group for group in groups if not group & linked), linked]
    return [[name for name in partners if name in group] for group in groups if len(group) > 1]


def in_conflict(fit: Fit) -> list[str]:
    """The parameters that lie far out in a tail of their prior."""
    found = []
    for name, prior in judged_priors(fit).items():
        level = float(prior.cdf(np.median(fit.flat[:, fit.names.index(name)])))
        if (level < _FAR_TAIL and np.isinf(prior.support[0])) or (1 - level < _FAR_TAIL and np.isinf(prior.support[1])):
            found.append(name)
    return found


def identifiability_findings(fit: Fit, explained: Collection[str]) -> list[Finding]:
    """Nothing is said of the parameters whose posterior another finding has `explained`."""
    table, found = quick_table(fit), []
    problem = fit.posterior.problem
    count = problem.dataset.count
    if count <= len(table) and None in problem.observation.sds:
        text = (
            f"{count} measured value(s) cannot decide {len(table)} parameter(s) and the noise, so the intervals rest "
            "on a default prior."
        )
        found.append(caution("few_measurements", text, ["state_noise"]))
    for group in _groups(dict(zip(table.index, table["trades_off_with"], strict=True))):
        if set(group) & set(explained):
            continue
        text = f"{listing(group[:-1])} and {group[-1]!r} trade off: a change in one is made up for by the rest. "
        if table.loc[group, "contraction"].min() < 0.8:
            remedy = (
                "The data fix a combination of them better than each alone. Fix one, or measure what tells them apart."
            )
            found.append(caution("trade_off", text + remedy))
        else:
            found.append(Finding("trade_off", "note", text + "Each is well determined, but use their draws together."))
    table = table[~table.index.isin(list(explained))]
    if vague := list(table.index[table["contraction"] < _LITTLE_CONTRACTION]):
        text = f"{listing(vague)}: the posterior is about as wide as the prior. Do not quote it as a measurement."
        found.append(caution("uninformed", text, names=vague))
    for name in table.index.intersection(in_conflict(fit)):
        text = f"The data put {name!r} far out in its prior's tail, so the two conflict. Check both, and the units."
        found.append(caution("prior_conflict", text, names=[name]))
    for crowded, side in table["at_bound"][table["at_bound"] != ""].items():
        text = f"{crowded!r} piles up at the {side} bound of its prior."
        found.append(caution("at_bound", text, ["widen_prior"], names=[crowded]))
    return found
