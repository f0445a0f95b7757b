"""The data set: the measured values with their inputs, and the one order in which they are counted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.experiments import GROUP, Experiments
from torchkoh.data.inputs import read_inputs
from torchkoh.data.scaling import distinct_rows, rows_by_group
from torchkoh.errors import InputError, listing
from torchkoh.model.definition import Model


@dataclass(frozen=True)
class Dataset:
    """Inputs (rows, d) and outputs (rows, outputs), with NaN where an output was not measured.

    In long form the measured values stand in one vector, by output and then by row. Rows keep the order in which
    they were given, which within a group is its history.

    Attributes:
        sides: (rows, outputs): -1 where the value is a limit that the measurement lies below, 1 where it lies above,
            and 0 elsewhere. None if nothing is censored.
        group, labels, groups: The name of the column of groups, their labels, and the group of each row.
    """

    inputs: Array
    outputs: Array
    sides: Array | None = None
    group: str | None = None
    labels: tuple[str, ...] = ()
    groups: Array | None = None

    @property
    def members(self) -> Array:
        """The group of each row, where without groups all rows are one."""
        return np.zeros(len(self.inputs), dtype=int) if self.groups is None else self.groups

    @cached_property
    def histories(self) -> list[Array]:
        """The inputs of each group, in order."""
        return [self.inputs[rows] for rows in rows_by_group(self.members)]

    @cached_property
    def present(self) -> Array:
        """Which outputs were measured in which rows, (outputs, rows)."""
        return ~np.isnan(self.outputs.T)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """The output and the row of each value in long form."""
        outputs, rows = self.present.nonzero()
        return outputs, rows

    @property
    def values(self) -> Array:
        return self.outputs.T[self.cells]

    @property
    def count(self) -> int:
        return len(self.cells[0])

    @property
    def places(self) -> Array:
        """Where each cell of the table stands in long form, (outputs, rows); -1 if it was not measured."""
        return np.where(self.present, self.present.cumsum().reshape(self.present.shape) - 1, -1)

    @property
    def sites(self) -> Array:
        """The distinct inputs, in the order in which they first appear."""
        return self.inputs[distinct_rows(self.inputs)[0]]


def read_dataset(
    model: Model, experiments: Experiments, group: str | None, taken: Sequence[str]
) -> tuple[Dataset, Array]:
    """Return it with the sds (rows, outputs) that cells give beside their values, NaN where they give none."""
    inputs = np.vstack([read_inputs(model, table, taken) for table in experiments.tables])
    columns = [experiments.measured(name, taken) for name in model.outputs]
    outputs, sides, sds = map(np.column_stack, zip(*columns, strict=True))
    dataset = Dataset(inputs, outputs, sides if sides.any() else None)
    if not dataset.count:
        origin = experiments.tables[0].origin
        raise InputError(f"{origin} has no value of {listing(model.outputs)}. Give at least one measurement.")
    if (groups := experiments.groups(group, taken)) is not None:
        dataset = replace(dataset, group=group or GROUP, groups=groups[0], labels=groups[1])
    return dataset, sds


def with_own_clocks(model: Model, dataset: Dataset) -> tuple[Model, Dataset]:
    """Count dates and durations from each group's earliest. The inputs are then plain seconds."""
    inputs, clocks = dataset.inputs.copy(), {}
    for name in model._codings.keys() - model._texts.keys():
        column = model.inputs.index(name)
        starts = np.array([own[:, column].min() for own in dataset.histories])
        inputs[:, column] = (inputs[:, column] - starts[dataset.members]).round(6)
        clocks[name] = replace(model._codings[name], starts=tuple(starts.tolist()))
    if not clocks or dataset.groups is None:
        raise InputError(
            "origin='group' is for groups with an input of dates or times, and these measurements lack one of "
            "those. Remove it."
        )
    return model._with(_codings=model._texts, _clocks=clocks), replace(dataset, inputs=inputs)
