"""Running any sampler to its end or until it is stopped, and judging what it returns."""

from collections.abc import Mapping
from inspect import isroutine, signature
from typing import Any

import numpy as np
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.errors import InputError, require_choice
from torchkoh.findings import Finding, caution, not_converged
from torchkoh.inference.adaptive.sampler import AdaptiveSampler
from torchkoh.inference.adaptive.tuning import MANY
from torchkoh.inference.adaptive.warmup import starting_points
from torchkoh.inference.diagnostics import shortfalls
from torchkoh.inference.duration import warn_if_long
from torchkoh.inference.ensemble import Emcee
from torchkoh.inference.fit import Fit
from torchkoh.inference.nuts import NUTS
from torchkoh.inference.session import Draws, Sampler, Session, Stopped
from torchkoh.inference.variational.engine import VBMC
from torchkoh.posterior.density import Density
from torchkoh.posterior.pilot import fit_centring
from torchkoh.posterior.problem import Problem

METHODS: dict[str, type[Sampler]] = {"auto": AdaptiveSampler, "nuts": NUTS, "emcee": Emcee, "vbmc": VBMC}
_FAR_OFFSET = 1e4
_DEEPEST_SETTING = 5
_SET_WHILE_RUNNING = ("g0", "index")
"""Attributes that emcee's moves give themselves as they run, and that are no settings."""


def choose_sampler(method: Any) -> Sampler:
    if isinstance(method, Sampler):
        return method
    if isinstance(method, type) and issubclass(method, Sampler):
        raise InputError(f"method must be a sampler, not its class. Write {method.__name__}().")
    return METHODS[require_choice("method, unless it is a Sampler object,", method, list(METHODS))]()


def describe_sampler(sampler: Sampler) -> str:
    """Name a sampler and its plain settings."""
    plain = {name: value for name, value in vars(sampler).items() if isinstance(value, int | float | str)}
    name = next((name for name, kind in METHODS.items() if type(sampler) is kind), type(sampler).__name__)
    return name + (f" ({', '.join(f'{key}={value!r}' for key, value in plain.items())})" if plain else "")


def _fingerprint(value: Any, depth: int = 0) -> Any:
    """A setting as plain data, which is the same in another process."""
    if value is None or isinstance(value, int | float | str | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray | Tensor):
        return repr(value.tolist())
    if depth > _DEEPEST_SETTING or isroutine(value) or isinstance(value, type):
        return getattr(value, "__qualname__", type(value).__qualname__)
    if isinstance(value, list | tuple):
        return [_fingerprint(item, depth + 1) for item in value]
    items = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
    own = {str(key): _fingerprint(item, depth + 1) for key, item in items.items() if key not in _SET_WHILE_RUNNING}
    return [type(value).__qualname__, own]


def run_settings(sampler: Sampler, ess: int | None, seed: int | None) -> dict[str, Any]:
    """What a run must share with one that it resumes. "options" has the sampler's arguments that are not plain."""
    values = {name: vars(sampler).get(name) for name in signature(type(sampler)).parameters}
    options = {name: _fingerprint(own) for name, own in values.items() if not isinstance(own, int | float | str | None)}
    return {"method": describe_sampler(sampler), "ess": ess, "seed": seed, "options": options}


def _failures(density: Density) -> list[Finding]:
    tally, error, found = density._tally, density._first_error, []
    if tally.model_failures:
        text = (
            f"The model failed{f' (first with {error!r})' if error else ' with NaN or infinity'} for "
            f"{tally.model_failures:,} of {tally.plausible:,} parameter sets. They were rejected, as if the prior "
            "ruled them out. If they are possible, repair the model there; if not, narrow the priors."
        )
        found.append(caution("model_failures", text, count=tally.model_failures))
    if tally.factorisation_failures > 0.01 * tally.plausible:
        text = (
            f"A covariance could not be factorised in {tally.factorisation_failures:,} of {tally.plausible:,} "
            "evaluations. They were rejected, which may cut off part of the posterior. Raise the surrogate's nugget, "
            "choose a rougher kernel, or keep the noise away from zero."
        )
        found.append(caution("factorisation_failures", text, count=tally.factorisation_failures))
    return found


def _numbers(what: str, values: Any) -> Array:
    try:
        return as_array(as_tensor(values))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"A sampler's {what} must be an array of numbers, with chains of one length: {error}"
        ) from None


def _checked(draws: Any, session: Session) -> Draws:
    wanted = f"A sampler must return Draws with points of shape (chain, draw, {session.density.dimension})"
    if not isinstance(draws, Draws):
        raise InputError(f"{wanted}; got {type(draws).__name__}.")
    draws.points = points = _numbers("points", draws.points)
    if points.ndim != 3 or points.shape[2] != session.density.dimension or not points.size:
        raise InputError(f"{wanted}; got shape {points.shape}.")
    if not np.isfinite(points).all():
        raise InputError("A sampler returned points that are NaN or infinite. Reject points whose density is -inf.")
    if draws.log_density is not None:
        draws.log_density = log_densities = _numbers("log_density", draws.log_density)
        if log_densities.shape != points.shape[:2]:
            raise InputError(f"A sampler's log_density must have shape {points.shape[:2]}, not {log_densities.shape}.")
    for name in ("problems", "warnings"):
        notes = getattr(draws, name)
        if not isinstance(notes, list | tuple) or not all(isinstance(note, str) for note in notes):
            raise InputError(f"A sampler's {name} must be a list of strings, not {notes!r}.")
    for name in ("statistics", "history"):
        if not isinstance(getattr(draws, name), Mapping):
            raise InputError(f"A sampler's {name} must be a dict, not {type(getattr(draws, name)).__name__}.")
    if draws.log_evidence is not None and _numbers("log_evidence", draws.log_evidence).ndim:
        raise InputError("A sampler's log_evidence must be one number, or None.")
    return draws


def _chain_problems(points: Array) -> list[str]:
    """R-hat means something only between independent chains: the halves of one agree wherever it is stuck."""
    if len(points) == 1:
        return ["One chain alone cannot show convergence. Run at least two, from different starts."]
    if points.shape[1] >= 4 and len({chain.tobytes() for chain in points}) < len(points):
        return ["Some chains are copies of each other. Give each its own random numbers, from session.generator."]
    return []


def _offset_inputs(problem: Problem) -> list[str]:
    """An input such as Unix time ties an offset to a slope so closely that rounding can hide the posterior."""
    inputs = problem.dataset.inputs
    return [
        f"The input {name!r} is far from zero beside its range, so rounding may be the obstacle. Centre it: subtract "
        f"{centre:.10g} from it in the measurements."
        for name, centre, width in zip(
            problem.model.inputs, np.median(inputs, axis=0), np.ptp(inputs, axis=0), strict=True
        )
        if abs(centre) > _FAR_OFFSET * width > 0
    ]


def _centre_groups(session: Session) -> list[str]:
    """Change to the coordinates of a pilot fit. They suit one mode, so with few unknowns a rival rules them out."""
    density = session.density
    if density._posterior.space.populations is None:
        return []
    session.report("centring")
    centring = session.state("centring", lambda: fit_centring(density._posterior, session._pause))
    if centring is None or (centring.rivals and density.dimension <= MANY):
        return []
    session.density = density._centred_by(centring)
    return [
        "Some groups fit about equally well in two separate ways, and with so many unknowns the sampler cannot weigh "
        "those against each other. Rule one out by the priors, or by Model(constraint=...)."
    ] * centring.rivals


def run_sampler(session: Session, sampler: Sampler) -> Fit:
    """Ctrl-C and the time limit keep the draws made so far, and are named among the reasons for doubt."""
    posterior, stopped, rivals = session.density._posterior, None, []
    session._initialiser = starting_points
    doubts: list[str] = session.state("doubts", list)
    try:
        with posterior.simulator.one_run(doubts, session._pause):
            rivals = _centre_groups(session)
            warn_if_long(session)
            draws = sampler.sample(session)
    except (KeyboardInterrupt, Stopped) as stop:
        stopped = str(stop) if isinstance(stop, Stopped) else "The run was interrupted. Run it again to its end."
        draws = session._so_far()
    density, draws, warm_up = session.density, _checked(draws, session), session._states.get("warm-up")
    problems = [
        *filter(None, [stopped]),
        *doubts,
        *rivals,
        *draws.problems,
        *(warm_up.problems if warm_up and not stopped else []),
    ]
    problems += _chain_problems(draws.points)
    if failed := shortfalls(draws._diagnostics, density.names, session.ess):
        remedy = "Try narrower priors, fixing parameters that the data cannot tell apart, or another method."
        problems.append(f"Diagnostics fail: {'; '.join(failed)}. {'' if problems else remedy}".strip())
    if problems:
        problems += _offset_inputs(posterior.problem)
    values = density.to_values(draws.points)
    findings = [*not_converged(problems), *(caution("sampler", text) for text in draws.warnings), *_failures(density)]
    findings += posterior.check(values.reshape(-1, density.dimension))
    statistics = {**draws.statistics, **vars(density._tally), "seconds": session._seconds}
    del statistics["plausible"]
    settings = {
        "method": describe_sampler(sampler),
        "ess": session.ess,
        "seed": session._seed,
        "stopped": stopped is not None,
    }
    evidence = None if draws.log_evidence is None else float(draws.log_evidence)
    fit = Fit(
        posterior,
        values,
        draws.log_density,
        draws._diagnostics,
        not problems,
        findings,
        evidence,
        statistics,
        draws.history,
        settings,
    )
    fit.centring = session._states.get("centring")
    return fit
