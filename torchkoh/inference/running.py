"""Running any sampler to its end or until it is stopped, and judging what it returns."""

import time
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.ranges import posterior_outside
from torchkoh.errors import InputError, require_choice
from torchkoh.inference.batched import Batched
from torchkoh.inference.convergence import shortfalls
from torchkoh.inference.fit import Fit
from torchkoh.inference.session import Draws, Sampler, Session, Stopped
from torchkoh.posterior.defaults import NOISE_FLOOR
from torchkoh.posterior.posterior import Posterior

METHODS: dict[str, type[Sampler]] = {"auto": Batched}


def choose_sampler(method: Any) -> Sampler:
    if isinstance(method, Sampler):
        return method
    return METHODS[require_choice("method, unless it is a Sampler object,", method, list(METHODS))]()


def _describe(sampler: Sampler) -> str:
    """Name a sampler and its plain settings."""
    plain = {name: value for name, value in vars(sampler).items() if isinstance(value, int | float | str)}
    name = next((name for name, kind in METHODS.items() if type(sampler) is kind), type(sampler).__name__)
    return name + (f" ({', '.join(f'{key}={value!r}' for key, value in plain.items())})" if plain else "")


def _failure_warnings(session: Session) -> list[str]:
    tally, exact, found = session.density._tally, session._posterior.likelihood.exact, []
    if tally.model_failures:
        error = exact.caller.first_error if exact else None
        found.append(
            f"The model failed{f' (first with {error!r})' if error else ' with NaN or infinity'} for "
            f"{tally.model_failures:,} of {tally.plausible:,} parameter sets. They were rejected, as if the prior "
            "ruled them out. If they are possible, repair the model there; if not, narrow the priors."
        )
    if tally.factorisation_failures > 0.01 * tally.plausible:
        found.append(
            f"A covariance could not be factorised in {tally.factorisation_failures:,} of {tally.plausible:,} "
            "evaluations. They were rejected, which may cut off part of the posterior. Raise the surrogate's nugget, "
            "choose a rougher kernel, or keep the noise away from zero."
        )
    return found


def _noiseless_warnings(posterior: Posterior, values: Array) -> list[str]:
    problem, columns = posterior.problem, posterior.likelihood.noise_sd.columns
    return [
        f"The model reproduces {output!r} exactly, so the intervals reflect only rounding. If the data are made up, "
        "add noise to them; otherwise state the precision of a measurement with noise=..."
        for index, output in enumerate(problem.model.outputs)
        if problem.noise.sds[index] is None
        and np.median(values[..., columns[index]]) < 3 * NOISE_FLOOR * problem.scales.outputs[index]
    ]


def _checked(draws: Any, session: Session) -> Draws:
    shape = np.shape(draws.points) if isinstance(draws, Draws) else None
    if shape is None or len(shape) != 3 or shape[2] != session.density.dimension or not all(shape):
        got = type(draws).__name__ if shape is None else f"shape {shape}"
        raise InputError(
            f"A sampler must return Draws with points of shape (chain, draw, {session.density.dimension}); got {got}."
        )
    draws.points = np.asarray(draws.points, dtype=float)
    return draws


def run_sampler(session: Session, sampler: Sampler) -> Fit:
    """Ctrl-C and the time limit keep the draws made so far, and are named among the reasons for doubt."""
    posterior, density, stopped = session._posterior, session.density, None
    try:
        draws = sampler.sample(session)
    except (KeyboardInterrupt, Stopped) as stop:
        stopped = str(stop) if isinstance(stop, Stopped) else "The run was interrupted. Run it again to its end."
        draws = session._so_far()
    draws, warm_up = _checked(draws, session), session._states.get("warm-up")
    problems = [*filter(None, [stopped]), *draws.problems, *(warm_up.problems if warm_up and not stopped else [])]
    if failed := shortfalls(draws._diagnostics, density.names, session.ess):
        remedy = "Try narrower priors, fixing parameters that the data cannot tell apart, or another method."
        problems.append(f"Diagnostics fail: {'; '.join(failed)}. {'' if problems else remedy}".strip())
    values, runs = density.to_values(draws.points), posterior.problem.runs
    warnings = [f"NOT CONVERGED: do not rely on this result. {' '.join(problems)}"] if problems else []
    warnings += [*draws.warnings, *_failure_warnings(session), *_noiseless_warnings(posterior, values)]
    if runs is not None:
        warnings += posterior_outside(runs, dict(zip(density.names, values.T, strict=True)))
    statistics = {**draws.statistics, **vars(density._tally), "seconds": time.monotonic() - session._started}
    del statistics["plausible"]
    settings = {"method": _describe(sampler), "ess": session.ess, "seed": session._seed, "stopped": stopped is not None}
    evidence = None if draws.log_evidence is None else float(draws.log_evidence)
    return Fit(
        posterior,
        values,
        draws.log_density,
        draws._diagnostics,
        not problems,
        warnings,
        evidence,
        statistics,
        draws.history,
        settings,
    )
