"""The typical sizes on which default priors are set, so that units do not matter."""

import numpy as np

from torchkoh.arrays import Array


def _or_magnitude(size: Array, values: Array) -> Array:
    """Replace the size of a column that does not vary by its magnitude, and that of a column of zeros by 1."""
    magnitude = np.nan_to_num(np.fmax.reduce(np.abs(values), axis=0))
    return np.where(size > 1e-13 * magnitude, size, np.where(magnitude > 0, magnitude, 1.0))


def extent(values: Array) -> Array:
    """The range of each column."""
    return _or_magnitude(np.ptp(values, axis=0), values)


def spread(values: Array) -> Array:
    """The standard deviation of each column, passing over NaN."""
    return _or_magnitude(np.ma.masked_invalid(values).std(axis=0).filled(0.0), values)
