"""Warnings for questions that lie outside the range of the runs, where a surrogate only guesses."""

from collections.abc import Mapping

import numpy as np

from torchkoh.arrays import Array
from torchkoh.data.observations import Runs
from torchkoh.model import Model
from torchkoh.priors import Prior


def _reach(values: Array) -> tuple[float, float]:
    """The range of a column of runs, widened by the gap that a space-filling design leaves at its ends."""
    margin = np.ptp(values) * min(max(0.03, 2 / len(values)), 0.15) + 1e-9 * np.abs(values).max()
    return values.min() - margin, values.max() + margin


def _span(values: Array) -> str:
    return f"the range of the runs ({values.min():.4g} to {values.max():.4g})"


def inputs_outside(model: Model, runs: Runs, inputs: Array, what: str) -> list[str]:
    notes = []
    for name, known, asked in zip(model.inputs, runs.inputs.T, inputs.T, strict=True):
        rounding = 1e-5 * np.ptp(known) + 1e-9 * np.abs(known).max()
        low, high = (known.min() - rounding, known.max() + rounding) if runs.gridded else _reach(known)
        guess = "repeats its value at the edge of the grid" if runs.gridded else "extrapolates"
        if outside := np.count_nonzero((asked < low) | (asked > high)):
            notes.append(
                f"{outside} of {len(asked)} {what} have {name!r} outside {_span(known)}, where the surrogate "
                f"{guess}. Check the units, or add runs there."
            )
    return notes


def priors_outside(model: Model, runs: Runs) -> list[str]:
    notes = []
    for name, known in zip(runs.varied, runs.parameters.T, strict=True):
        prior, (low, high) = model.parameters[name], _reach(np.unique(known) if runs.gridded else known)
        share = float(1 - prior.cdf(high) + prior.cdf(low)) if isinstance(prior, Prior) else not low <= prior <= high
        if share > 0.05:
            notes.append(
                f"{share:.0%} of the prior of {name!r} lies outside {_span(known)}, where the surrogate "
                "extrapolates. Narrow the prior, or add runs there."
            )
    return notes


def posterior_outside(runs: Runs, samples: Mapping[str, Array]) -> list[str]:
    notes = []
    for name, known in zip(runs.varied, runs.parameters.T, strict=True):
        low, high = _reach(np.unique(known) if runs.gridded else known)
        if name in samples and (share := np.mean((samples[name] < low) | (samples[name] > high))) > 0.1:
            notes.append(
                f"{share:.0%} of the posterior of {name!r} lies outside {_span(known)}, so it rests on "
                "extrapolation. Add runs there and calibrate again."
            )
    return notes
