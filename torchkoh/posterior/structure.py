"""The structure of the measurements' covariance, and the solvers that suit it. No other place chooses one."""

from typing import Literal

import torch

from torchkoh.data.scaling import distinct_rows
from torchkoh.posterior.problem import Problem
from torchkoh.simulators.base import Simulator
from torchkoh.solvers.base import Solver
from torchkoh.solvers.censored import CensoredSolver
from torchkoh.solvers.dense import DenseSolver
from torchkoh.solvers.diagonal import DiagonalSolver
from torchkoh.solvers.layout import StackedLayout, output_layouts
from torchkoh.solvers.low_rank import LowRankSolver
from torchkoh.solvers.series import SeriesSolver

Structure = Literal["diagonal", "dense", "low rank", "series"]
_STATES = {"expo": 1, "matern32": 2, "matern52": 3}
"""The kernels that have a state-space form, and the number of their states."""


def needs_variances(problem: Problem) -> bool:
    """Whether heavy-tailed noise meets a covariance, so that each value's variance must be an unknown."""
    observation = problem.observation
    return not observation.distribution.gaussian and (problem.type != "A" or not observation.independent)


def _markov(problem: Problem) -> int | None:
    """The discrepancy's number of states, if a Kalman filter can hold it."""
    settings, observation, model = problem.discrepancy, problem.observation, problem.model
    if (
        settings is None
        or not isinstance(settings.kernel, str)
        or settings.kernel not in _STATES
        or needs_variances(problem)
    ):
        return None
    if len(problem.discrepancy_inputs) != 1 or (settings.outputs == "correlated" and len(model.outputs) > 1):
        return None
    drifts_otherwise = observation.along is not None and (
        observation.along not in model.inputs or len(problem.dataset.labels) > 1
    )
    return None if drifts_otherwise else _STATES[settings.kernel]


def _merges(problem: Problem) -> bool:
    """Whether replicates reduce to their mean and their scatter."""
    return problem.observation.independent and problem.dataset.sides is None and not needs_variances(problem)


def _meets_white_noise(problem: Problem) -> bool:
    return problem.observation.along is not None and (problem.basis or problem.dataset.sides is not None)


def structure_of(problem: Problem) -> Structure:
    observation, numerics, discrepancy, dataset = (
        problem.observation,
        problem.numerics,
        problem.discrepancy,
        problem.dataset,
    )
    if problem.type == "A" and observation.independent:
        return "diagonal"
    unlike_groups = problem.surrogate is not None and bool(problem.model._varying)
    uneven = _meets_white_noise(problem) and (needs_variances(problem) or observation.relative)
    if observation.known or unlike_groups or uneven or (discrepancy is not None and discrepancy.kind != "gp"):
        return "dense"
    if problem.type == "A":
        return "series"
    sites, markov = max(len(distinct_rows(problem.sites[rows])[0]) for rows in dataset.present[:50]), _markov(problem)
    size = sites if _merges(problem) else int(dataset.present.sum(1).max())
    related = discrepancy is not None and discrepancy.outputs == "correlated" and len(problem.model.outputs) > 1
    if problem.basis and _merges(problem) and not related and not (discrepancy and problem.by_row):
        return "series" if markov and size > numerics.curve_series else "low rank"
    interpolates = (discrepancy is not None and markov is None) or (problem.surrogate is not None and not problem.basis)
    exact = not interpolates or sites <= min(size / 2, numerics.space_knots)
    most = numerics.dense_series if exact else numerics.dense_sites // (1 if _merges(problem) else 3)
    return "series" if size > most else "dense"


def choose_solvers(problem: Problem, simulator: Simulator, device: torch.device) -> list[Solver]:
    """A solver for each block of measurements."""
    dataset, observation, structure = problem.dataset, problem.observation, structure_of(problem)
    if simulator.prepared.logged:  # Its error changes shape with the parameters, so no fixed functions span it.
        structure = "dense"
    given, sides = (dataset, problem.sites, observation.factors, device), dataset.sides
    if structure == "diagonal":
        return [DiagonalSolver(own, observation, sides) for own in output_layouts(*given, merge=False)]
    if structure == "low rank":
        assert simulator.functions is not None
        biased = problem.discrepancy is not None
        return [
            LowRankSolver(StackedLayout(*given), observation, simulator.functions, problem.numerics, discrepancy=biased)
        ]
    merge, markov = structure == "dense" and _merges(problem), _markov(problem)
    apart = structure == "series" or sides is not None
    interpolated = {"model": len(problem.model.inputs)} if problem.surrogate and not problem.basis else {}
    if problem.discrepancy is not None and markov is None:
        interpolated["discrepancy"] = len(problem.discrepancy_inputs)
    solvers = []
    for layout in [StackedLayout(*given)] if problem.stacked else output_layouts(*given, merge=merge, apart=apart):
        solver: Solver = (
            DenseSolver(layout, observation, dataset.members)
            if structure == "dense" or not layout.measured.numel()
            else SeriesSolver(
                layout,
                observation,
                dataset.members,
                problem.numerics,
                markov,
                interpolated,
                simulator.functions,
                filtered=_meets_white_noise(problem),
            )
        )
        solvers.append(CensoredSolver(solver, sides) if sides is not None and layout.of_cells(sides).any() else solver)
    return solvers
