"""Making the emulator that suits some runs: of points or of curves, with which kernel, and of which logarithms."""

from dataclasses import replace

import numpy as np

from torchkoh.arrays import Array, as_tensor
from torchkoh.data.histories import shows_memory
from torchkoh.data.inputs import with_codings
from torchkoh.data.runs import HISTORY, named_runs, with_complex_outputs, with_shared_inputs
from torchkoh.data.table import Table
from torchkoh.errors import InputError
from torchkoh.findings import Finding
from torchkoh.gp.settings import Surrogate, Unstated
from torchkoh.model.definition import Model
from torchkoh.numerics import Numerics
from torchkoh.parameters.space import ParameterSpace
from torchkoh.simulators.base import Prepared
from torchkoh.simulators.curves import CurveEmulator
from torchkoh.simulators.emulator import RunsEmulator, TrainingProblem, training_problem
from torchkoh.simulators.logarithm import LogEmulator, of_logarithms
from torchkoh.simulators.points import PointEmulator, choose_fit
from torchkoh.simulators.statement import checked_runs, for_histories

_TRIAL_RUNS, _TRIAL_OUTPUTS = 150, 3
"""The most runs, and the most components or outputs with hyperparameters of their own, in a trial fit."""
_LEAST_RUNS = 10
"""With fewer, leave-one-out errors are too few to choose by."""
_GAIN, _SPAN = 0.2, 10.0
"""A default is left only for this much more log density of each value that is left out, and for a logarithm only if an
output's values differ by this factor."""
_JOINT_GAIN, _JOINT_SPAN = 1.0, 100.0
"""The same where a logarithm would cost a joint fit."""
_ERROR_SHARE = 0.5
"""A logarithm must also cut the error in the output's units to this share. The delta method understates large errors,
so accuracy at tiny values alone does not pay for it."""
_DEGREES = 4
"""Those of the Student-t that scores the errors, so that no single run decides."""


def _built(problem: TrainingProblem, space: ParameterSpace, prepared: Prepared, sites: int) -> RunsEmulator:
    if prepared.kernel is not None:
        problem = replace(problem, settings=replace(problem.settings, kernel=prepared.kernel))
    own = of_logarithms(problem, prepared.logged) if prepared.logged else problem
    inner = CurveEmulator(own, space, prepared) if own.runs.gridded else PointEmulator(own, space, prepared, sites)
    return LogEmulator(problem, inner, prepared.logged, space.device) if prepared.logged else inner


def _trial(problem: TrainingProblem, kernel: str | None, logged: tuple[int, ...]) -> RunsEmulator:
    runs, settings = problem.runs, problem.settings
    if runs.gridded:
        settings = replace(settings, components=_TRIAL_OUTPUTS)
    elif len(problem.model.outputs) > _TRIAL_OUTPUTS:
        settings = replace(settings, outputs="shared")
    sets = runs.run_of_rows
    runs = runs.only(np.isin(sets, np.random.default_rng(0).permutation(sets.max() + 1)[:_TRIAL_RUNS]))
    small = replace(problem, runs=runs, settings=settings, thorough=False)
    return _built(small, ParameterSpace(), Prepared(fit="modular", kernel=kernel, logged=logged), 0)


def _scores(emulator: RunsEmulator) -> Array:
    """For each output, the mean log density of a run's value given the other runs."""
    scores = []
    for errors, variances in emulator.left_out(as_tensor(np.zeros((1, 0)))):
        variances = np.maximum(variances, 1e-300)
        densities = -0.5 * (np.log(variances) + (_DEGREES + 1) * np.log1p(errors**2 / variances / _DEGREES))
        scores.append(densities.mean() if densities.size else 0.0)
    return np.array(scores)


def _errors(emulator: RunsEmulator) -> Array:
    return np.array([np.linalg.norm(own.errors) for own in emulator.left_out(as_tensor(np.zeros((1, 0))))])


def _kernel_score(emulator: RunsEmulator) -> float:
    """That of the process itself, since the truncation of a trial's basis would drown it."""
    inner = emulator.inner or emulator
    return float(_scores(inner.weights if isinstance(inner, CurveEmulator) else inner).mean())


def _choose(problem: TrainingProblem, sites: int) -> Prepared:
    """Stated priors are in the outputs' units and for one kernel, and a random simulator's mean has no logarithm."""
    settings, runs = problem.settings, problem.runs
    lowest, highest = np.nanmin(runs.outputs, 0), np.nanmax(runs.outputs, 0)
    logged = tuple(np.flatnonzero(lowest > 0).tolist()) if settings.log else ()
    if settings.log and not logged:
        raise InputError("Surrogate(log=True) needs an output that is above zero in every run. Remove log=True.")
    free = problem.standardize and not settings.priors and not settings.nugget and settings.fit != "joint"
    if not free or runs.run_of_rows.max() + 1 < _LEAST_RUNS:
        return Prepared(fit="modular" if logged else None, logged=logged)
    joint = not runs.gridded and not logged and choose_fit(problem, sites) == "joint"
    wide = (lowest > 0) & (highest > lowest * (_JOINT_SPAN if joint else _SPAN))
    best = None
    if settings.log is None and problem.may_log and wide.any():
        tried = tuple(np.flatnonzero(wide).tolist())
        trials = {own: _trial(problem, None, own) for own in ((), tried)}
        gains = _scores(trials[tried]) - _scores(trials[()])
        wide &= _errors(trials[tried]) < _ERROR_SHARE * _errors(trials[()])
        logged = tuple(np.flatnonzero(wide & (gains > (_JOINT_GAIN if joint else _GAIN))).tolist())
        logged = () if runs.gridded and logged != tried else logged  # A shared basis was tried only for all of them.
        best = trials.get(logged)
    if joint and not logged:
        return Prepared(fit="joint")
    if not isinstance(settings.kernel, Unstated):
        return Prepared(fit="modular", logged=logged)
    usual = _kernel_score(best or _trial(problem, None, logged))
    better = (own for own in ("sqexp", "matern32") if _kernel_score(_trial(problem, own, logged)) > usual + _GAIN)
    return Prepared(fit="modular", kernel=next(better, str(settings.kernel)), logged=logged)


def make_emulator(problem: TrainingProblem, space: ParameterSpace, prepared: Prepared, sites: int = 0) -> RunsEmulator:
    if prepared.fit is None or (prepared.logged and not problem.may_log and not problem.settings.log):
        prepared = _choose(problem, sites)
    return _built(problem, space, prepared, sites)


def emulator_of_runs(model: Model, table: Table, settings: Surrogate) -> tuple[RunsEmulator, list[Finding]]:
    """Fit one on the CPU to a table of runs alone, and give reasons to doubt them."""
    if model._inputs_open:
        model = with_shared_inputs(model, table, table, [HISTORY])
    named, taken = [named_runs(model, table)], [*model.inputs, *model.parameters, *model.outputs]
    model = with_complex_outputs(model, named, taken)
    model = model if model._codings else with_codings(model, named, taken)
    if model.history is None and not settings.nugget:
        model = model._with(history=shows_memory(model, named[0]))
    settings = for_histories(settings) if model.history and model.inputs else settings
    runs, found = checked_runs(model, table, settings)
    problem = training_problem(model, runs, replace(settings, fit="modular"), Numerics())
    return make_emulator(problem, ParameterSpace(), Prepared()), found
