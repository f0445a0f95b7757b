"""The data set: the measured values with their inputs, and the one order in which they are counted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.scaling import distinct_rows
from torchkoh.data.table import Table
from torchkoh.errors import InputError, listing
from torchkoh.model.definition import Model


@dataclass(frozen=True)
class Dataset:
    """Inputs (rows, d) and outputs (rows, outputs), with NaN where an output was not measured.

    In long form the measured values stand in one vector, by output and then by row.
    """

    inputs: Array
    outputs: Array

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


def read_dataset(model: Model, table: Table) -> Dataset:
    names = [*model.inputs, *model.outputs]
    table = table.named(names)
    dataset = Dataset(table.numbers(model.inputs, taken=names), table.numbers(model.outputs, gaps=True, taken=names))
    if not dataset.count:
        raise InputError(f"{table.origin} has no value of {listing(model.outputs)}. Give at least one measurement.")
    return dataset
