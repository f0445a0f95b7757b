"""The modular fit: the surrogate's most probable hyperparameters given the runs alone."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_index, as_tensor
from torchkoh.gp.algebra import pick
from torchkoh.gp.hyperparameters import Hyperparameters, HyperparameterSlots
from torchkoh.gp.surrogate import SurrogateGP
from torchkoh.parameters.space import ParameterSpace
from torchkoh.simulators.emulator import TrainingProblem

_SEARCH_RUNS = 200
_POLISH_RUNS = 1000
_CANDIDATES = 24
_STARTS = 3
_SUSPECT_NUGGET, _RESCUED_RUNS = 1e-5, 100
"""With at most so many runs, a larger default nugget may only hide a length scale that the search has not tried."""
_NEGLIGIBLE_GAIN = 0.5
"""With many runs, the search stops when three steps gain less log density than this."""


class _Objective:
    """The log posterior of the hyperparameters that some outputs share, given at most `most` of their runs."""

    def __init__(
        self, problem: TrainingProblem, slots: HyperparameterSlots, space: ParameterSpace, outputs: Array, most: int
    ) -> None:
        runs, self.slots, self.space = problem.runs, slots, space
        usable = np.flatnonzero((~np.isnan(runs.outputs[:, outputs])).any(1))
        self.complete, self.exacting = len(usable) <= most, len(usable) <= 2 * _SEARCH_RUNS
        rows = np.sort(np.random.default_rng(0).permutation(usable)[:most])
        runs = replace(
            runs, inputs=runs.inputs[rows], parameters=runs.parameters[rows], outputs=runs.outputs[rows][:, outputs]
        )
        self.process = SurrogateGP(problem.settings.kernel, runs, problem.centre[outputs], space.device)
        self.outputs = as_index(outputs, space.device)
        columns = np.concatenate([slot.columns[outputs % len(slot.columns)].reshape(-1) for slot in slots.all])
        self.columns = np.unique(columns[columns >= 0])
        # Without the units of the outputs in the objective, the optimiser stops at the same point in any units.
        self.offset = float((~np.isnan(runs.outputs)).sum(0) @ np.log(problem.spreads[outputs]))

    def __call__(self, free: Tensor) -> Tensor:
        points = free.new_zeros((len(free), len(self.space))).index_copy(1, as_index(self.columns, free.device), free)
        values, log_prior = self.space.constrain(points)
        every = self.slots(values)
        assert every.nugget is not None
        lengths = tuple(pick(length, self.outputs) for length in every.lengths)
        own = Hyperparameters(
            lengths, pick(every.sd, self.outputs), pick(every.nugget, self.outputs), every.task_cholesky
        )
        total = log_prior + self.process.log_marginal(own) + self.offset
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def maximise(self, start: Array) -> tuple[float, Array]:
        worst = -math.inf

        def loss(free: Array) -> tuple[float, Array]:
            nonlocal worst
            with torch.enable_grad():
                tracked = as_tensor(free[None], self.space.device).requires_grad_()
                value = -self(tracked).sum()
                gradient = as_array(torch.autograd.grad(value, tracked)[0][0])
            if not (value.isfinite() and np.isfinite(gradient).all()):
                # A finite penalty makes the line search step back, where an infinite one would end it.
                return (worst + abs(worst) + 1 if worst > -math.inf else math.inf), np.zeros_like(free)
            worst = max(worst, value.item())
            return value.item(), gradient

        losses: list[float] = []

        def stop_when_flat(intermediate_result: optimize.OptimizeResult) -> None:
            losses.append(intermediate_result.fun)
            if not self.exacting and len(losses) > 3 and losses[-4] - losses[-1] < _NEGLIGIBLE_GAIN:
                raise StopIteration

        options = {"maxiter": 150, "ftol": 1e-6, "gtol": 1e-2, "maxcor": 30}
        found = optimize.minimize(
            loss,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-9, 9)] * len(start),
            options=options,
            callback=stop_when_flat,
        )
        return -float(found.fun), found.x


def _best(search: _Objective, candidates: Array, starts: int) -> tuple[float, Array]:
    with torch.no_grad():
        parts = as_tensor(candidates, search.space.device).split(
            4 if len(search.process.points) > _RESCUED_RUNS else 24
        )
        log_densities = np.concatenate([as_array(search(part)) for part in parts])
    chosen = candidates[np.argsort(-log_densities, kind="stable")[:starts]]
    return max(map(search.maximise, chosen), key=lambda found: found[0])


def _rescued(search: _Objective, found: tuple[float, Array]) -> tuple[float, Array]:
    """Search again from no nugget and shorter lengths, as runs that gather in separate clusters need."""
    assert search.slots.nugget is not None
    space, nugget, point = (
        search.space,
        np.isin(search.columns, search.slots.nugget.columns),
        np.zeros(len(search.space)),
    )
    point[search.columns] = found[1]
    values = as_array(space.constrain(as_tensor(point[None], space.device))[0])[0, search.columns]
    if not (values[nugget] > _SUSPECT_NUGGET).any():
        return found
    lengths = np.isin(search.columns, np.concatenate([slot.columns.ravel() for slot in search.slots.lengths]))
    candidates = np.random.default_rng(0).normal(np.where(lengths, -2.0, 0.5), 1.2, (2 * _CANDIDATES, len(nugget)))
    candidates[:, nugget] = -1.5
    return max(found, _best(search, candidates, 1), key=lambda own: own[0])


def fit_to_runs(problem: TrainingProblem, slots: HyperparameterSlots, space: ParameterSpace) -> dict[str, float]:
    """Search from several starts on a few hundred runs, then polish on more. The result is deterministic."""
    device, outputs = space.device, np.arange(len(problem.model.outputs))
    best = np.zeros(len(space))
    for group in outputs[:, None] if problem.settings.outputs == "independent" else outputs[None]:
        search = _Objective(problem, slots, space, group, _SEARCH_RUNS)
        if not len(search.columns):
            continue
        candidates = np.random.default_rng(0).normal(0, 0.7, (_CANDIDATES, len(search.columns)))
        candidates[0] = 0
        found = _best(search, candidates, _STARTS if problem.thorough else 1)
        if problem.settings.nugget is None and len(search.process.points) <= _RESCUED_RUNS:
            found = _rescued(search, found)
        point = found[1]
        if not search.complete:
            _, point = _Objective(problem, slots, space, group, _POLISH_RUNS).maximise(point)
        best[search.columns] = point
    values, _ = space.constrain(as_tensor(best[None], device))
    return dict(zip(space.names, values[0].tolist(), strict=True))
