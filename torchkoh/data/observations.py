"""Measurements and runs as checked arrays, matched to a model's names."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.table import Table
from torchkoh.errors import InputError, listing
from torchkoh.model import Model


@dataclass(frozen=True)
class Measurements:
    """Inputs (rows, d) and outputs (rows, outputs), with NaN where an output was not measured."""

    inputs: Array
    outputs: Array


@dataclass(frozen=True)
class Runs:
    """Inputs (runs, d), the parameters that vary (runs, len(varied)) and outputs (runs, outputs), NaN if failed.

    `failed` has the inputs and those parameters of the runs that gave no output at all, if there were any.
    `gridded` runs are whole curves: a row for each parameter set at each point of one grid.
    """

    inputs: Array
    parameters: Array
    outputs: Array
    varied: tuple[str, ...]
    failed: Array | None = None
    gridded: bool = False


def with_shared_inputs(model: Model, experiments: Table, simulations: Table, others: Sequence[str]) -> Model:
    """Settle the inputs of a model that has no function: the columns of both tables that have no other role."""
    roles = [*model.parameters, *model.outputs, *others]
    if experiments.names is None or simulations.names is None:
        return model
    experiments, simulations = experiments.named(roles), simulations.named(roles)
    spoken_for = {simulations.find(name, roles) for name in roles}
    candidates = [name for index, name in enumerate(simulations.names or ()) if index not in spoken_for and name]
    shared = tuple(name for name in candidates if experiments.find(name, roles) is not None)
    if set(candidates) - set(shared) and experiments.width > len(shared) + len(model.outputs) + len(others):
        raise InputError(
            f"Cannot tell the inputs: the runs have the other columns {listing(candidates)}, and the measurements "
            f"have {listing(experiments.names or ())}. Name them with Model(inputs=[...])."
        )
    return model._with(inputs=shared, _inputs_open=False)


def read_measurements(model: Model, table: Table) -> Measurements:
    names = [*model.inputs, *model.outputs]
    table = table.named(names)
    measurements = Measurements(
        table.numbers(model.inputs, taken=names), table.numbers(model.outputs, gaps=True, taken=names)
    )
    if np.isnan(measurements.outputs).all():
        raise InputError(f"{table.origin} has no value of {listing(model.outputs)}. Give at least one measurement.")
    return measurements


def read_runs(model: Model, table: Table) -> tuple[Runs, list[str]]:
    """Return the runs that gave some output, and warnings about those that did not."""
    everything = [*model.inputs, *model.parameters, *model.outputs]
    table = table.named(
        everything if table.width == len(everything) else [*model.inputs, *model._priors, *model.outputs]
    )
    present = [name for name in model.parameters if name in model._priors or table.find(name, everything) is not None]
    outputs = table.numbers(model.outputs, gaps=True, taken=everything)
    failed = np.isnan(outputs)
    kept = np.any(~failed, axis=1)
    inputs, parameters = (
        table.numbers(names, gaps=np.asarray(~kept), taken=everything) for names in (model.inputs, present)
    )
    for name, count in zip(model.outputs, (~failed).sum(0), strict=True):
        if count < 3:
            raise InputError(
                f"{table.origin} has {count} run(s) with a value of {name!r}. A surrogate needs at least 3."
            )
    varies = np.ptp(parameters[kept], axis=0) > 0
    for name, value, varied in zip(present, parameters[kept][0], varies, strict=True):
        fixed = model.parameters[name]
        if not varied and not (isinstance(fixed, float) and np.isclose(fixed, value, rtol=1e-5, atol=0)):
            raise InputError(
                f"{table.origin}: {name!r} is {value:g} in every run, so they say nothing about other values. "
                f"Fix it with parameters={{{name!r}: {value:g}}}, or add runs in which it varies."
            )
    varied_names = tuple(name for name, varied in zip(present, varies, strict=True) if varied)
    notes = []
    if failed.any():
        notes.append(
            f"{failed.any(1).sum()} of {len(table)} runs lack an output and are left out of that output's surrogate. "
            "It knows nothing of why they failed, so check that the posterior is not where they lie."
        )
    lost = None if kept.all() else np.hstack([inputs, parameters[:, varies]])[~kept]
    return Runs(inputs[kept], parameters[kept][:, varies], outputs[kept], varied_names, failed=lost), notes
