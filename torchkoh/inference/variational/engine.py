"""Variational Bayesian Monte Carlo (Acerbi 2018), for models that are too slow to call thousands of times."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError, listing, require_count
from torchkoh.inference.adaptive.warmup import warm_up
from torchkoh.inference.diagnostics import shortfalls
from torchkoh.inference.session import CHAINS, Draws, Sampler, Session, as_chains
from torchkoh.inference.variational.fit import (
    RESERVED,
    Approximation,
    Start,
    check_options,
    compare_with_warm_up,
    fit,
    importance_check,
    quietly,
)

_MOST_UNKNOWNS = 10
_CHEAP_CHECKS, _SLOW_CHECKS = 4000, 150
_MOST_PRIOR_ROUNDS = 5
_HISTORY = ("elbo", "elbo_sd", "symmetrised_kl", "reliability")
_UNSEARCHED = (
    "To spare the slow model, VBMC explored around one mode only, and nothing has searched for others. If the "
    "posterior may have several, compare runs with several seeds, or use method='auto'."
)


class _Evaluations:
    """The density, remembering every answer. A resumed run replays from its seed and so calls the model for none."""

    def __init__(self, session: Session, slow: bool) -> None:
        self._session, self._slow = session, slow
        self._state: dict[str, Any] = session.state(
            "vbmc",
            lambda: {
                "seed": int(session.generator.integers(2**32)),
                "points": np.empty((0, session.density.dimension)),
                "log_densities": np.empty(0),
            },
        )
        self.seed: int = self._state["seed"]
        self._known = dict(
            zip(map(np.ndarray.tobytes, self._state["points"]), self._state["log_densities"], strict=True)
        )

    def __call__(self, points: Array) -> Array:
        state, size = self._state, 1 if self._slow else len(points)
        new = points[[point.tobytes() not in self._known for point in points]]
        for first in range(0, len(new), size):
            part = new[first : first + size]
            log_densities = self._session.density(part)
            self._known.update(zip(map(np.ndarray.tobytes, part), log_densities, strict=True))
            state.update(
                points=np.vstack([state["points"], part]),
                log_densities=np.append(state["log_densities"], log_densities),
            )
            self._session.commit()
        return np.array([self._known[point.tobytes()] for point in points])


def _start_from_warm_up(session: Session, evaluate: _Evaluations, generator: np.random.Generator) -> Start:
    """Coordinates in which the posterior is close to a standard normal, and a first design spread over it."""
    points = warm_up(session).sample(2000, generator)
    centre, spread = points.mean(0), np.atleast_2d(np.cov(points.T))
    factor = np.linalg.cholesky(spread + np.diag(1e-10 * spread.diagonal() + 1e-24))
    design = np.unique(points[: 10 + 2 * len(centre)], axis=0)
    return Start(centre, factor, design, float(evaluate(design).max()))


def _start_from_prior(session: Session, evaluate: _Evaluations, generator: np.random.Generator) -> Start:
    """Optimise briefly from the best of a few prior draws, and take the scales from the density's fall there."""
    dimension = session.density.dimension
    for _ in range(_MOST_PRIOR_ROUNDS):
        starts = session.density.sample_prior(10 + 5 * dimension, generator)
        if np.isfinite(log_densities := evaluate(starts)).any():
            break
    else:
        raise InputError(
            f"The posterior density could not be computed at any of {_MOST_PRIOR_ROUNDS * len(starts)} draws from "
            "the prior, so VBMC cannot start. Narrow the priors to values at which the model works."
        )
    best, top, worst = (
        starts[log_densities.argmax()],
        float(log_densities.max()),
        float(log_densities[np.isfinite(log_densities)].min()),
    )

    def depth(point: Array) -> float:
        nonlocal best, top
        log_density = float(evaluate(point[None])[0])
        if log_density > top:
            best, top = point.copy(), log_density
        session.report("optimising", log_density=top)
        return -max(log_density, worst - 1)

    from scipy.optimize import minimize

    limits = {"maxfev": 30 * (dimension + 1), "initial_tr_radius": 0.5, "final_tr_radius": 1e-4}
    minimize(depth, best, method="COBYQA", options=limits)
    widths = np.full(dimension, 0.3)
    for _ in range(2):
        falls = top - np.maximum(evaluate(best + np.diag(widths)), evaluate(best - np.diag(widths)))
        widths = np.minimum(widths / np.sqrt(2 * np.nan_to_num(falls, posinf=8).clip(0.02, 1e6)), 1)
    # These are conditional sds, which the marginal ones exceed wherever unknowns are correlated.
    return Start(best, np.diag(np.minimum(2 * widths, 1)), best[None], top)


def _independent_draws(session: Session, found: Approximation, slow: bool, generator: np.random.Generator) -> Draws:
    """Enough draws for the estimated ESS, which scatters about their number, to reach the one asked for."""
    for factor in (1, 2, 4):
        points = found.sample(factor * max(math.ceil(1.25 * session.ess), 2000), generator)
        draws = Draws(as_chains(points))
        if not slow:
            log_densities = session.density(points)
            if (usable := np.isfinite(log_densities)).sum() >= 10 * CHAINS:
                draws = Draws(as_chains(points[usable]), as_chains(log_densities[usable]))
        if not shortfalls(draws._diagnostics, session.density.names, session.ess):
            break
    return draws


@dataclass(frozen=True)
class VBMC(Sampler):
    """Fit a mixture of Gaussians to the posterior with PyVBMC, from a few hundred evaluations.

    The answer is an approximation, which is checked against the true density. `log_evidence` is the ELBO.

    Attributes:
        max_evaluations: The most that PyVBMC may spend; by default 50 × (unknowns + 2). Finding a start and checking
            the answer come on top.
        options: Further options of PyVBMC, by its own names.
    """

    max_evaluations: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if self.max_evaluations is not None:
            object.__setattr__(self, "max_evaluations", require_count("max_evaluations", self.max_evaluations, 20))
        if not isinstance(self.options, Mapping) or not all(isinstance(name, str) for name in self.options):
            raise InputError(f"options must map the names of PyVBMC's options to values, not be {self.options!r}.")
        if "max_fun_evals" in self.options:
            raise InputError("Give the option 'max_fun_evals' as VBMC(max_evaluations=...).")
        if reserved := [name for name in self.options if name in RESERVED]:
            raise InputError(f"torchkoh sets PyVBMC's {listing(reserved)} itself. Leave that out of options.")
        object.__setattr__(self, "options", dict(self.options))

    def sample(self, session: Session) -> Draws:
        with quietly():
            return self._sample(session)

    def _sample(self, session: Session) -> Draws:
        density = session.density
        slow, budget = not density._batched, 50 * (density.dimension + 2)
        options = {**self.options, "max_fun_evals": self.max_evaluations or budget}
        check_options(options, density.dimension)
        evaluate = _Evaluations(session, slow)
        starting, fitting, showing, checking, drawing = np.random.default_rng(evaluate.seed).spawn(5)
        history: dict[str, list[float]] = {name: [] for name in _HISTORY}
        notes = [_UNSEARCHED] if slow else []
        if density.dimension > _MOST_UNKNOWNS:
            notes.append(
                f"VBMC is made for up to about {_MOST_UNKNOWNS} unknowns, and this calibration has "
                f"{density.dimension}. Fix some, use Surrogate(fit='modular'), or use method='auto'."
            )

        def described(draws: Draws, found: Approximation, status: str) -> Draws:
            draws.log_evidence, draws.warnings = found.elbo, notes
            draws.statistics.update(elbo=found.elbo, elbo_sd=found.elbo_sd, status=status)
            draws.history = {name: np.array(values) for name, values in history.items()}
            return draws

        def keep(found: Approximation) -> None:
            def so_far() -> Draws:
                problems = ["The draws are from the latest variational posterior, which has not been checked."]
                return described(Draws(as_chains(found.sample(2000, drawing)), problems=problems), found, "stopped")

            session.keep(so_far)

        def after_iteration(found: Approximation, spent: int, figures: dict[str, float]) -> None:
            for name, values in history.items():
                values.append(figures[name])
            keep(found)
            session.report(
                "variational", min(spent / options["max_fun_evals"], 1), found.sample(2000, showing), **figures
            )
            session.commit()

        start = (_start_from_prior if slow else _start_from_warm_up)(session, evaluate, starting)
        found, failure = fit(evaluate, start, options, fitting, after_iteration)
        keep(found)
        session.report("checking", 1)
        draws = _independent_draws(session, found, slow, drawing)
        checks = _SLOW_CHECKS if slow else _CHEAP_CHECKS
        faults, draws.statistics = importance_check(density, evaluate, found, checks, checking)
        if not slow:
            faults = faults or compare_with_warm_up(density, warm_up(session), found, draws.points)
        if failure:
            draws.problems.append(failure)
        if faults:
            remedy = "a surrogate (simulations=...) or method='auto'" if slow else "method='auto'"
            draws.problems.append(
                f"VBMC's approximation does not match the posterior: {'; '.join(faults)}. Use {remedy}."
            )
        return described(draws, found, "unstable" if failure else "inaccurate" if faults else "converged")
