"""From what a user states about a surrogate to checked settings and runs."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from torchkoh.arrays import CPU, Array
from torchkoh.data.dataset import Dataset
from torchkoh.data.histories import LEAST_CURVES, whole_histories
from torchkoh.data.points import distinct_histories
from torchkoh.data.reading import as_table
from torchkoh.data.runs import Runs, read_runs, table_of_runs, with_complex_outputs
from torchkoh.data.scaling import distinct_rows, extent, spread
from torchkoh.data.table import Table
from torchkoh.errors import InputError, listing, require_count
from torchkoh.findings import Finding, caution
from torchkoh.gp.basis.components import whole_curves
from torchkoh.gp.hyperparameters import Hyperpriors
from torchkoh.gp.settings import Discrepancy, Surrogate
from torchkoh.model.definition import Model, require_model
from torchkoh.model.memory import MemoryTrial
from torchkoh.numerics import Numerics
from torchkoh.parameters.families import HalfNormal
from torchkoh.parameters.space import ParameterSpace
from torchkoh.simulators.base import Prepared
from torchkoh.simulators.emulator import RunsEmulator

Settings = TypeVar("Settings", Surrogate, Discrepancy)


def read_settings(stated: Any, kind: type[Settings]) -> Settings | None:
    if stated is None or isinstance(stated, bool | np.bool_):
        return kind() if stated else None
    if not isinstance(stated, kind):
        hint = f" Write {kind.__name__}(**settings)." if isinstance(stated, Mapping) else ""
        raise InputError(f"{kind._owner.lower()} must be True, False or {kind.__name__}(...), not {stated!r}.{hint}")
    return stated


def rehearse(model: Model, settings: Surrogate | Discrepancy) -> None:
    """Refuse keys of priors and kernels that do not suit the model, before any of its runs is spent."""
    if isinstance(settings, Surrogate) and settings.outputs == "basis":
        most = settings.components if isinstance(settings.components, int) else Numerics.basis_components
        model, settings = weights_statement(model, settings, most)
    priors, any_prior = Hyperpriors(settings, model.outputs, ParameterSpace(), standardize=True), HalfNormal
    factors = {"length": model.inputs}
    if isinstance(settings, Surrogate):
        factors = {"length_x": model.inputs, "length_theta": tuple(model._priors)}
        if settings.nugget == "learned" or (settings.nugget is None and settings.fit != "joint"):
            priors.nuggets(any_prior(1))
    for name, columns in factors.items():
        priors.lengths(name, columns, np.ones(len(columns)), any_prior)
        if not isinstance(settings.kernel, str):
            from torchkoh.gp.kernels import make_kernel

            make_kernel(settings.kernel, len(columns), CPU)
    priors.sds(np.ones(len(model.outputs)), any_prior)
    priors.correlations()
    priors.check_keys()


def _repeated_runs(model: Model, runs: Runs, surrogate: Surrogate) -> list[Finding]:
    """Warn of runs that disagree at one point, which a surrogate without a nugget can only fit by a huge sd."""
    if surrogate.nugget or runs.gridded:
        return []
    first, member = distinct_rows(runs.points)
    highest = np.full((len(first), len(model.outputs)), np.nan)
    np.fmax.at(highest, member, runs.outputs)
    differs = (highest[member] - runs.outputs > 1e-4 * spread(runs.outputs)).any(0)
    if not differs.any():
        return []
    text = (
        f"Runs with the same inputs and parameters differ in {listing(compress(model.outputs, differs))}. If the "
        "simulator is random, use Surrogate(nugget='learned'); if not, an input or a parameter is missing."
    )
    return [caution("repeated_runs", text)]


def _constant_runs(model: Model, runs: Runs) -> list[Finding]:
    if not (np.fmax.reduce(runs.outputs) == np.fmin.reduce(runs.outputs)).all():
        return []
    text = (
        f"Every run gives the same {listing(model.outputs)}, so the surrogate knows nothing of the parameters. Each "
        "run has a single value of each input: a model that integrates must start from a fixed time, not from t[0]."
    )
    return [caution("constant_runs", text)]


def for_histories(settings: Surrogate) -> Surrogate:
    """A model with memory is emulated as whole curves, whatever kind of surrogate was asked for."""
    if settings.outputs == "basis":
        return settings
    priors = {key: prior for key, prior in settings.priors.items() if key.partition("[")[0] == "length_theta"}
    return replace(settings, outputs="basis", fit="modular", priors=priors)


def _run_histories(
    model: Model, dataset: Dataset, count: Any, settings: Surrogate, made: Any = None
) -> tuple[Model, Surrogate, Table]:
    from torchkoh.runs.running import run_curves

    rehearse(model, settings := for_histories(settings))
    table = run_curves(
        model, distinct_histories(dataset.histories), require_count("simulations", count, LEAST_CURVES), made
    )
    return model._with(history=True), settings, as_table(table, "runs")


def make_runs(model: Model, dataset: Dataset, count: Any, settings: Surrogate) -> tuple[Model, Surrogate, Table]:
    """Run the model over its priors: along whole histories if it has memory, at the distinct inputs for a basis, and
    otherwise over their range. Finding out which takes one more call. Return the model and the settings that fit.
    """
    from torchkoh.runs.design import (
        curve_calls,
        default_runs,
        latin_hypercube,
        points_of,
        with_known_memory,
        with_texts,
    )
    from torchkoh.runs.running import run_curves, run_design, run_point, runner_of

    if model.function is None:
        raise InputError("A model without a function cannot be run. Give its runs as a table in simulations=...")
    count, longest = default_runs(model) if count is None else count, max(dataset.histories, key=len)
    model = with_known_memory(model, dataset)
    if model.history and model.inputs:
        return _run_histories(model, dataset, count, settings)
    rehearse(model, settings)
    curves = settings.outputs == "basis" and bool(model.inputs)
    count = require_count("simulations", count, LEAST_CURVES if curves else 3)
    design = latin_hypercube(
        model._with(inputs=(), _codings={}) if curves else model,
        dataset.sites[:, : 0 if curves else None],
        count,
        seed=0,
    )
    made: dict[int, Any] = {}
    if MemoryTrial.is_needed(model, longest) and not settings.nugget:
        trial, sets = MemoryTrial(model, longest), design[list(model.parameters)].to_numpy()
        # The run that lies furthest along the measurements has the most history before it.
        row = (
            0
            if curves
            else int(np.abs((design[list(model.inputs)].to_numpy() - longest[-1]) / extent(longest)).sum(1).argmin())
        )

        def alone() -> Array | None:
            if curves:
                return None
            made[row] = run_point(runner_of(model), points_of(model, with_texts(model, design))[row])
            return np.array([[made[row][0].outputs.get(name, np.nan)] for name in model.outputs])

        last = longest[-1] if curves else design[list(model.inputs)].to_numpy()[row]
        if trial.shows_memory(last, sets[row], alone):
            return _run_histories(model, dataset, max(count, LEAST_CURVES), settings, trial.made)
    model = model._with(history=False)
    table = (
        run_curves(model, curve_calls(model, dataset.sites, dataset), count)
        if curves
        else run_design(model, with_texts(model, design), made)
    )
    return model, settings, as_table(table, "runs")


def surrogate_settings(model: Model, simulations: Any, surrogate: Any) -> Surrogate | None:
    if surrogate is False and simulations is not None:
        raise InputError("simulations are only used by a surrogate. Remove surrogate=False, or the simulations.")
    if model.function is None and simulations is None:
        raise InputError("The model has no function, so it needs its runs. Pass them as a table in simulations=...")
    return read_settings(surrogate, Surrogate) or (None if simulations is None else Surrogate())


def checked_runs(model: Model, table: Table, settings: Surrogate) -> tuple[Runs, list[Finding]]:
    """Read the runs, as whole curves for a basis, with reasons to doubt them."""
    runs, found = read_runs(model, table)
    if settings.outputs == "basis":
        if model.history and model.inputs and runs.varied:
            runs = whole_histories(model, table, runs)
            partial = len(table) - len(runs.outputs)
        else:
            runs, partial = whole_curves(runs)
        text = (
            f"{len(table) - len(runs.outputs):,} of {len(table):,} rows of the runs are left out, because their curve "
            "lacks a value. The surrogate knows nothing of why, so check that the posterior is not where they lie."
        )
        found = [caution("failed_runs", text)] if found or partial else []
    return runs, [*found, *_repeated_runs(model, runs, settings), *_constant_runs(model, runs)]


def weights_statement(model: Model, settings: Surrogate, components: int) -> tuple[Model, Surrogate]:
    """The weights as the outputs of a model without inputs, and the settings of their emulator."""
    outputs = tuple(f"weight{index + 1}" for index in range(components))
    return model._with(inputs=(), _codings={}, outputs=outputs), replace(
        settings, outputs="independent", fit="modular", components=None
    )


class Fitted:
    """An emulator that a user holds."""

    _fitted: RunsEmulator

    def _reused(self, model: Any, surrogate: Any, standardize: Any) -> tuple[Model, Table, Surrogate, Prepared]:
        """What to state in its place. The model may have other priors."""
        require_model(model)
        own = self._fitted.problem
        if (surrogate is not None and surrogate is not True) or standardize is not True:
            raise InputError("An Emulator brings its own settings. Remove surrogate and standardize, or pass its runs.")
        model = model._with(history=own.model.history) if model.history is None else model
        table = as_table(table_of_runs(own.model, own.runs, dates=True), "runs")
        model = with_complex_outputs(model, [table], [*model.inputs, *model.parameters, *model.outputs])
        model = model._with(inputs=own.model.inputs, _inputs_open=False) if model._inputs_open else model
        for part in ("inputs", "parameters", "outputs"):
            if list(ours := getattr(own.model, part)) != list(theirs := getattr(model, part)):
                raise InputError(
                    f"The Emulator has the {part} {listing(ours)}, but the model has {listing(theirs)}. Give the same "
                    "names in the same order, or pass the runs as simulations=..."
                )
        return model, table, own.settings, self._fitted.prepared
