"""What engineers ask: derived quantities, the chance of passing a limit, what was expected, and the next prior."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.errors import InputError, alert, listing, suggestion
from torchkoh.inference.diagnostics import diagnose
from torchkoh.inference.fit import Fit, summary_of
from torchkoh.parameters.expressions import Expression
from torchkoh.parameters.fitting import fit_prior, misfit
from torchkoh.parameters.joint import JointPrior, Marginal
from torchkoh.parameters.space import bracketed
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.problem import Problem
from torchkoh.posterior.requests import Request, failure_notes, frame_at, read_request

_BATCHES = 20
"""The Monte Carlo error of a probability comes from the scatter between so many stretches of the chains."""
_POOR_FIT = 0.06
"""The `misfit`, beyond what chance explains, at which a fitted prior is called poor."""


def _named_values(fit: Fit) -> tuple[dict[str, Array], dict[str, Sequence[str]]]:
    """Everything that a derived quantity may take, (chain, draw, groups or 1), and the elements of vectors."""
    model, space = fit.posterior.problem.model, fit.posterior.space
    values = {name: np.full((1, 1, 1), own) for name, own in model.parameters.items() if isinstance(own, float)}
    for index in np.flatnonzero(~space.having("group", "latent")):
        alias = re.sub(r"\W+", "_", name := fit.names[index]).strip("_")
        values[name if name in model.parameters or alias in model.parameters else alias] = fit.values[..., index, None]
    values |= {name: fit.values[..., [fit.names.index(own) for own in block]] for name, block in space.blocks.items()}
    return values, dict(model._vectors)


def derived_table(fit: Fit, quantities: Mapping[str, Any]) -> pd.DataFrame:
    """One that depends on the groups' parameters gets a row for each group, and one for a new group."""
    if not quantities:
        raise InputError("Name at least one quantity, as in derive(G=lambda E, nu: E / (2 * (1 + nu))).")
    space, labels = fit.posterior.space, fit.posterior.problem.dataset.labels
    # The mode stands as one more chain, so that it goes through the same function.
    whole = replace(fit, values=np.concatenate([fit.values, np.broadcast_to(fit.mode, fit.values.shape[1:])[None]]))
    (values, vectors), names, columns = _named_values(whole), [], []
    if space.blocks:
        new = as_array(space.with_new_group(as_tensor(whole.flat, space.device), np.random.default_rng(0)))[
            :, len(space) :
        ]
        for name, column in zip(space.blocks, new.T, strict=True):
            values[name] = np.concatenate([values[name], column.reshape(*whole.values.shape[:2], 1)], -1)
    elements = {element for own in vectors.values() for element in own}
    for name, function in quantities.items():
        expression = Expression(
            f"The quantity {name!r}", function, [*(own for own in values if own not in elements), *vectors], vectors
        )
        grouped = any(own in space.blocks for own in expression.names)
        names += [bracketed(name, label) for label in (*labels, "new")] if grouped else [name]
        columns.append(expression(values, (*whole.values.shape[:2], len(labels) + 1 if grouped else 1)))
        if grouped:
            columns[-1][-1, :, -1] = np.nan
        if bad := np.count_nonzero(~np.isfinite(columns[-1][:-1])):
            alert(f"{name!r} is NaN or infinite at {bad / columns[-1][:-1].size:.2%} of the draws. Check its formula.")
    derived = np.concatenate(columns, -1)
    with np.errstate(invalid="ignore"):
        return summary_of(names, derived[:-1], derived[-1, 0], diagnose(derived[:-1]))


def _thresholds(problem: Problem, threshold: Any, count: int, component: str) -> Array:
    """(outputs, n), in the units that are calibrated; NaN for an output that is not asked about."""
    outputs = problem.model.outputs
    stated = threshold if isinstance(threshold, Mapping) else dict.fromkeys(outputs, threshold)
    if unknown := [name for name in stated if name not in outputs]:
        raise InputError(f"threshold is given for {listing(unknown)}, but the outputs are {listing(outputs)}.")
    limits = np.full((len(outputs), count), np.nan)
    for name, own in stated.items():
        with suppress(TypeError, ValueError):
            limits[outputs.index(name)] = own
        if np.isnan(limits[outputs.index(name)]).any():
            raise InputError(
                f"threshold must be a number, one for each of the {count} row(s), or a mapping of these by output."
            )
    if component != "discrepancy":
        with np.errstate(divide="ignore"):
            limits[list(problem.observation.logged)] = np.log(limits[list(problem.observation.logged)].clip(0))
    return limits


def exceedance_table(
    fit: Fit, inputs: Any, threshold: Any, component: str, draws: int
) -> tuple[pd.DataFrame, list[object]]:
    problem, values = fit.posterior.problem, fit.thinned(draws)
    request = read_request(problem, inputs, component)
    # Where it is only the parameters that vary, each draw serves several new groups, or else counts as a 0 or a 1.
    if fit.posterior.space.populations is not None:
        values = values.repeat(max(draws // len(values), 1), axis=0)
    predictor = Predictor(fit.posterior, values, request.points, component, request.noise_factors)
    limits = _thresholds(problem, threshold, len(request.points), component)

    def statistics(mean: Tensor, variance: Tensor, rows: slice) -> Array:
        own = predictor.mixtures(
            *(part.flatten(1) for part in (mean, variance, predictor.noise_scales(predictor.values, mean, rows)))
        )
        gaps = own.centres - as_tensor(limits[:, rows].ravel(), mean.device)
        chances = as_array(own.distribution.cdf(gaps / own.scales).where(own.scales > 0, (gaps > 0) + 0 * gaps.sign()))
        means = np.array([part.mean(0) for part in np.array_split(chances, min(_BATCHES, len(chances)))])
        # If no draw passed the limit, its chance may still be about one in their number.
        least = np.where(as_array(own.scales.amax(0)) > 0, 0, 1 / len(chances))
        error = np.maximum(means.std(0, ddof=len(means) > 1) / np.sqrt(len(means)), least)
        return np.stack([np.where(as_array(own.centres.isnan().any(0)), np.nan, chances.mean(0)), error]).reshape(
            2, *mean.shape[1:]
        )

    figures = predictor.reduced(2, statistics)
    asked = ~np.isnan(limits)
    table = frame_at(problem, request.points, figures, ("probability", "error"))[asked.ravel()].reset_index(drop=True)
    return table, [*request.notes, *predictor.context_notes(), *failure_notes(figures[0][asked])]


def prior_predictor(posterior: Posterior, request: Request, draws: int) -> tuple[Predictor, list[object]]:
    """Draws at which the model fails are left out, as a run leaves them out.

    A surrogate is fitted to its runs first.
    """
    problem = posterior.problem
    if problem.surrogate is not None and posterior.simulator.prepared.fit == "joint":
        posterior = Posterior(replace(problem, surrogate=replace(problem.surrogate, fit="modular")), posterior.device)
    values = posterior.space.sample(draws, np.random.default_rng(0)) if len(posterior.space) else np.empty((draws, 0))
    predictor = Predictor(
        posterior, values, request.points, request.component, request.noise_factors, conditioned=False
    )
    usable = torch.stack([mean.isfinite().flatten(1).all(1) for mean, _ in predictor.moments()]).all(0)
    if usable.all() or not usable.any():
        return predictor, []
    predictor.values = predictor.values[usable]
    return predictor, [
        f"The model fails at {1 - len(predictor.values) / draws:.1%} of the draws from the priors, which are left out."
    ]


def prior_table(posterior: Posterior, inputs: Any, component: str, draws: int) -> tuple[pd.DataFrame, list[object]]:
    request = read_request(posterior.problem, inputs, component, calibrated=False)
    predictor, notes = prior_predictor(posterior, request, draws)
    figures = predictor.summary()
    return frame_at(posterior.problem, request.points, figures), [*request.notes, *notes, *failure_notes(figures[0])]


def posterior_as_prior(fit: Fit, stated: Any) -> tuple[JointPrior | Marginal, list[str]]:
    """For one name a prior like any other, and for several a joint one."""
    vectors, priors = fit.posterior.problem.model._vectors, fit.posterior.space.priors
    listed = [stated] if isinstance(stated, str) or not isinstance(stated, Iterable) else list(stated)
    names = tuple(own for name in listed for own in (vectors.get(name, [name]) if isinstance(name, str) else [name]))
    for name in names:
        if not isinstance(name, str) or name not in priors:
            raise InputError(
                f"{name!r} was not inferred; the unknowns are {listing(priors)}.{suggestion(name, priors)}"
            )
    if not names or len(set(names)) < len(names):
        raise InputError("Name each of the parameters once, as in as_prior(['E', 'nu']).")
    columns = [fit.names.index(name) for name in names]
    draws, notes = fit.thinned(6000)[:, columns], []
    prior = fit_prior(draws, np.array([priors[name].support for name in names]), names)
    if not fit.converged:
        notes.append("The run did not converge, so this prior may be wrong. Run it to convergence first.")
    elif (error := misfit(prior, draws)) > _POOR_FIT + 1 / np.sqrt(len(draws)):
        notes.append(
            f"The prior fits the draws of {listing(names)} badly: {0.5 + error:.0%} can be told from its own. "
            "Calibrate "
            "against the old and the new measurements together instead."
        )
    return prior.marginals[0] if len(names) == 1 and listed[0] not in vectors else prior, notes
