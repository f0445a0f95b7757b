"""Each group predicted as a new one from the others.

A group moves the posterior too far for importance sampling, so the calibration is repeated without it.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchkoh.analysis.leave_one_out import affordable_draws, judged_against, laid_out
from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.points import GROUP_INDEX
from torchkoh.errors import InputError, listing
from torchkoh.inference.adaptive.sampler import AdaptiveSampler
from torchkoh.inference.fit import Fit
from torchkoh.inference.running import run_sampler
from torchkoh.inference.session import Session
from torchkoh.observations.distributions import log_density
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.problem import Problem

_MOST_FOLDS = 10
_ESS = 400


def _without(problem: Problem, hidden: Array) -> Problem:
    """These rows stay, as rows that were not measured, so that a surrogate still knows their histories."""
    dataset, observation = problem.dataset, problem.observation
    if observation.covariance is not None:
        kept = ~hidden[dataset.cells[1]]
        observation = replace(observation, covariance=observation.covariance[np.ix_(kept, kept)])
    sides = None if dataset.sides is None or not dataset.sides[~hidden].any() else dataset.sides * ~hidden[:, None]
    dataset = replace(dataset, outputs=np.where(hidden[:, None], np.nan, dataset.outputs), sides=sides)
    return replace(problem, dataset=dataset, observation=observation)


def _as_new(problem: Problem, refit: Fit, values: Array, rows: Array) -> list[pd.DataFrame]:
    """The predictions of one group's rows, in parts."""
    dataset, observation, points, parts, start = problem.dataset, problem.observation, problem.points[rows], [], 0
    points[:, GROUP_INDEX] = len(dataset.labels)
    predictor = Predictor(refit.posterior, values, points, "observation", observation.factors[rows])
    for mean, variance in predictor.moments():
        some = slice(start, start := start + mean.shape[-1])
        outputs, places = dataset.present[:, rows[some]].nonzero()
        own, usable = rows[some][places], mean[:, outputs, places].isfinite().all(1)
        moments = (mean, variance, predictor.noise_scales(predictor.values, mean, some))
        mixtures = predictor.mixtures(
            *(part[usable if usable.any() else ~usable][:, outputs, places].cpu() for part in moments)
        )
        measured = dataset.outputs[own, outputs]
        sides = np.zeros(len(own)) if dataset.sides is None else dataset.sides[own, outputs]
        each = log_density(
            mixtures.distribution, as_tensor(measured) - mixtures.centres, mixtures.scales, as_tensor(sides)
        )
        figures = judged_against(observation, mixtures, outputs, measured, sides, whole=True)
        figures["log_density"] = as_array(torch.logsumexp(each, 0)) - math.log(len(each))
        parts.append(pd.DataFrame(figures, index=dataset.places[outputs, own]))
    return parts


def left_out_groups(fit: Fit) -> tuple[pd.DataFrame, list[str]]:
    """The table that users see, and warnings."""
    posterior, problem, dataset = fit.posterior, fit.posterior.problem, fit.posterior.problem.dataset
    if len(groups := np.unique(dataset.members[dataset.cells[1]])) < 2:
        raise InputError(
            "Leaving out a group needs at least two that were measured. State them with group='specimen' or a list of "
            "tables, or use by='value'."
        )
    if posterior.lacking:
        raise InputError(f"Leave-one-out predictions need {posterior.lacking}.")
    parts, doubtful, count = [], [], len(affordable_draws(fit))
    for seed in range(folds := min(len(groups), _MOST_FOLDS)):
        hidden = groups[seed::folds]
        rest = posterior.with_problem(_without(problem, np.isin(dataset.members, hidden)))
        refit = run_sampler(Session(rest, _ESS, seed), AdaptiveSampler())
        doubtful += [] if refit.converged else [dataset.labels[group] for group in hidden]
        values = np.resize(refit.thinned(count), (count, len(refit.names)))
        for group in hidden:
            parts += _as_new(problem, refit, values, np.flatnonzero(dataset.members == group))
    (outputs, rows), table = dataset.cells, pd.concat(parts).sort_index()
    table["log_density"] += problem.observation.log_jacobians(dataset)
    names, measured = np.array(problem.model.outputs)[outputs], problem.measured[rows, outputs]
    table = table.assign(row=rows, output=names, measured=measured, pareto_k=np.nan)
    note = f"The calibration without {listing(doubtful)} did not converge, so do not rely on those rows."
    return laid_out(problem, table), [note] * bool(doubtful)
