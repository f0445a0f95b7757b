"""From the arguments of a calibration to a checked problem."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from torchkoh.arrays import CPU
from torchkoh.data.observations import Measurements, Runs, read_measurements, read_runs, with_shared_inputs
from torchkoh.data.ranges import inputs_outside, priors_outside
from torchkoh.data.scaling import spread
from torchkoh.data.table import Table, as_table
from torchkoh.errors import InputError, is_number, listing, require_count, require_flag
from torchkoh.gp.settings import Discrepancy, Surrogate
from torchkoh.model import Model
from torchkoh.model.definition import require_model
from torchkoh.posterior.basis.runs import read_curves, run_curves
from torchkoh.posterior.blocks import distinct_rows
from torchkoh.posterior.hyperpriors import Hyperpriors
from torchkoh.posterior.noise import noise_by_output, noise_columns, read_noise, require_supported
from torchkoh.posterior.problem import Problem, scales_of
from torchkoh.posterior.unknowns import Unknowns
from torchkoh.priors.families import HalfNormal

Settings = TypeVar("Settings", Surrogate, Discrepancy)


def _settings(stated: Any, kind: type[Settings]) -> Settings | None:
    if stated is None or isinstance(stated, bool | np.bool_):
        return kind() if stated else None
    if not isinstance(stated, kind):
        hint = f" Write {kind.__name__}(**settings)." if isinstance(stated, Mapping) else ""
        raise InputError(f"{kind.__name__.lower()} must be True, False or {kind.__name__}(...), not {stated!r}.{hint}")
    return stated


def _rehearse(model: Model, settings: Surrogate | Discrepancy) -> None:
    """Refuse keys of priors and kernels that do not suit the model, before any of its runs is spent."""
    if isinstance(settings, Surrogate) and settings.outputs == "basis":
        most = settings.components if isinstance(settings.components, int) else 20
        model = model._with(inputs=(), outputs=tuple(f"weight{index + 1}" for index in range(most)))
        settings = replace(settings, outputs="independent", fit="modular", components=None)
    priors, any_prior = Hyperpriors(settings, model.outputs, Unknowns(), CPU, standardize=True), HalfNormal
    factors = {"length": model.inputs}
    if isinstance(settings, Surrogate):
        factors = {"length_x": model.inputs, "length_theta": tuple(model._priors)}
        if settings.nugget == "learned" or (settings.nugget is None and settings.fit == "modular"):
            priors.nuggets(any_prior(1))
    for name, columns in factors.items():
        priors.lengths(name, columns, np.ones(len(columns)), any_prior)
        if not isinstance(settings.kernel, str):
            from torchkoh.gp.kernels import make_kernel

            make_kernel(settings.kernel, len(columns), CPU)
    priors.sds(np.ones(len(model.outputs)), any_prior)
    priors.correlations()
    priors.check_keys()


def _repeated_runs(model: Model, runs: Runs, surrogate: Surrogate) -> list[str]:
    """Warn of runs that disagree at one point, which a surrogate without a nugget can only fit by a huge sd."""
    if surrogate.nugget or runs.gridded:
        return []
    first, member = distinct_rows(np.hstack([runs.inputs, runs.parameters]))
    highest = np.full((len(first), len(model.outputs)), np.nan)
    np.fmax.at(highest, member, runs.outputs)
    differs = (highest[member] - runs.outputs > 1e-4 * spread(runs.outputs)).any(0)
    if not differs.any():
        return []
    return [
        f"Runs with the same inputs and parameters differ in {listing(compress(model.outputs, differs))}. If the "
        "simulator is random, use Surrogate(nugget='learned'); if not, an input or a parameter is missing."
    ]


def _constant_runs(model: Model, runs: Runs) -> list[str]:
    if not (np.fmax.reduce(runs.outputs) == np.fmin.reduce(runs.outputs)).all():
        return []
    return [
        f"Every run gives the same {listing(model.outputs)}, so the surrogate knows nothing of the parameters. Each "
        "run has a single value of each input: a model that integrates must start from a fixed time, not from t[0]."
    ]


def _make_runs(model: Model, measurements: Measurements, count: Any, *, curves: bool) -> Table:
    from torchkoh.simulation.design import latin_hypercube
    from torchkoh.simulation.running import run_design

    if model.function is None:
        raise InputError("A model without a function cannot be run. Give its runs as a table in simulations=...")
    if count is None:
        count = max(30, 10 * (len(model.inputs) + len(model._priors)))
    if curves and model.inputs:
        return run_curves(model, measurements.inputs, require_count("simulations", count, 5))
    design = latin_hypercube(model, measurements.inputs, require_count("simulations", count, 3), seed=0)
    return as_table(run_design(model, design), "runs")


def _table_warnings(model: Model, table: Table, measurements: Measurements) -> list[str]:
    notes = []
    if unmeasured := [
        name for name, column in zip(model.outputs, measurements.outputs.T, strict=True) if np.isnan(column).all()
    ]:
        notes.append(f"{listing(unmeasured)} was never measured, so its noise and discrepancy are only their priors.")
    if ignored := [
        name
        for name in model._other_arguments(required=False)
        if name in (table.names or ()) and name not in (*model.inputs, *model.outputs)
    ]:
        notes.append(
            f"The measurements have the column(s) {listing(ignored)}, but the function's default value is used "
            "instead. To use the column, name it in Model(inputs=[...])."
        )
    return notes


def state_problem(
    model: Any, experiments: Any, simulations: Any, surrogate: Any, discrepancy: Any, noise: Any, standardize: Any
) -> tuple[Problem, list[str]]:
    """Return the problem and warnings about it. Everything that can be checked is, before the model is run."""
    require_model(model)
    standardize, discrepancy = require_flag("standardize", standardize), _settings(discrepancy, Discrepancy)
    if surrogate is False and simulations is not None:
        raise InputError("simulations are only used by a surrogate. Remove surrogate=False, or the simulations.")
    surrogate = _settings(surrogate, Surrogate) or (None if simulations is None else Surrogate())
    if model.function is None and simulations is None:
        raise InputError("The model has no function, so it needs its runs. Pass them as a table in simulations=...")
    require_supported(noise, exact=surrogate is None and discrepancy is None)
    table, sd_columns = as_table(experiments, "experiments"), noise_columns(noise_by_output(noise, model.outputs))
    run_table = None if simulations is None or is_number(simulations) else as_table(simulations, "simulations")
    if model._inputs_open and run_table is not None:
        model = with_shared_inputs(model, table, run_table, sd_columns)
    if discrepancy is not None:
        discrepancy._require_suited(model.inputs, surrogate)
    table = table.named([*model.inputs, *model.outputs, *sd_columns])
    measurements = read_measurements(model, table)
    stated_noise = read_noise(noise, model.outputs, table, measurements.outputs, [*model.inputs, *model.outputs])
    runs, notes = None, _table_warnings(model, table, measurements)
    if surrogate is not None:
        if run_table is None:
            for settings in filter(None, (surrogate, discrepancy)):
                _rehearse(model, settings)
        curves = surrogate.outputs == "basis"
        run_table = run_table or _make_runs(model, measurements, simulations, curves=curves)
        runs, run_notes = (read_curves if curves else read_runs)(model, run_table)
        notes += [
            *run_notes,
            *_repeated_runs(model, runs, surrogate),
            *_constant_runs(model, runs),
            *inputs_outside(model, runs, measurements.inputs, "measurements"),
            *priors_outside(model, runs),
        ]
    scales = scales_of(measurements, runs, standardize=standardize)
    return Problem(model, measurements, stated_noise, runs, surrogate, discrepancy, standardize, scales), notes
