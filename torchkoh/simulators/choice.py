"""Making the emulator that suits the runs."""

from dataclasses import replace

from torchkoh.data.runs import with_shared_inputs
from torchkoh.data.table import Table
from torchkoh.findings import Finding
from torchkoh.gp.settings import Surrogate
from torchkoh.model.definition import Model
from torchkoh.numerics import Numerics
from torchkoh.parameters.space import ParameterSpace
from torchkoh.simulators.base import Prepared
from torchkoh.simulators.curves import CurveEmulator
from torchkoh.simulators.emulator import RunsEmulator, TrainingProblem, training_problem
from torchkoh.simulators.points import PointEmulator
from torchkoh.simulators.statement import checked_runs


def make_emulator(problem: TrainingProblem, space: ParameterSpace, prepared: Prepared, sites: int = 0) -> RunsEmulator:
    if problem.runs.gridded:
        return CurveEmulator(problem, space, prepared)
    return PointEmulator(problem, space, prepared, sites)


def emulator_of_runs(model: Model, table: Table, settings: Surrogate) -> tuple[RunsEmulator, list[Finding]]:
    """Fit one on the CPU to a table of runs alone, and give reasons to doubt them."""
    if model._inputs_open:
        model = with_shared_inputs(model, table, table, ())
    runs, found = checked_runs(model, table, settings)
    problem = training_problem(model, runs, replace(settings, fit="modular"), Numerics())
    return make_emulator(problem, ParameterSpace(), Prepared()), found
