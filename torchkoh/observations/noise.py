"""What users may state about the measurement noise, and the observation model that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.table import Table
from torchkoh.errors import InputError, listing, require_choice, require_finite, require_flag, suggestion
from torchkoh.observations.distributions import DISTRIBUTIONS
from torchkoh.observations.model import ObservationModel
from torchkoh.parameters.foreign import as_prior_or_number
from torchkoh.parameters.prior import Prior


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise that is not simply Gaussian and independent. Pass it as `Calibration(noise=...)`.

    Args:
        sd: Whatever `noise` itself may be: None, a number, a prior, a column's name, or a mapping of these by output.
        distribution: "student" has heavy tails, so that outliers do little harm; `sd` is then its scale. Type A only.
        degrees: The Student-t's degrees of freedom, above 2. Fewer give heavier tails.
        relative: Whether `sd` is a share of the model's value, so that 0.05 is 5%. Type A only.
        covariance: The known covariance of all the measured values, in place of `sd`. Its order is all rows of the
            first output, then all of the next; values that were not measured may be left out.
    """

    sd: Any = None
    _: KW_ONLY
    distribution: str = "normal"
    degrees: float = 4.0
    relative: bool = False
    covariance: Any = None

    def __post_init__(self) -> None:
        require_choice("Noise's distribution", self.distribution, list(DISTRIBUTIONS))
        require_flag("Noise's relative", self.relative)
        if require_finite("Noise's degrees", self.degrees) <= 2:
            raise InputError(
                f"Noise's degrees must be above 2, for the noise to have a variance; got {self.degrees!r}."
            )
        if self.distribution == "normal" and self.degrees != Noise.degrees:
            raise InputError("Noise's degrees is only for Student-t noise. Add distribution='student', or remove it.")
        if self.covariance is not None and (self.sd is not None or self.relative or self.distribution != "normal"):
            raise InputError("A known covariance describes Gaussian noise completely. Give it alone, or leave it out.")


def noise_by_output(noise: Any, outputs: Sequence[str]) -> tuple[Prior | float | str | None, ...]:
    """Check the `noise` argument, and spell it out for each output."""

    def checked(what: str, stated: Any) -> Prior | float | str | None:
        if isinstance(stated, list | tuple) or (isinstance(stated, np.ndarray) and stated.size > 1):
            raise InputError(
                f"{what} must be a prior, a number or a column's name. For an sd in each row, add a column to the "
                "measurements and name it, as in noise='error'; for one per output, use a dict keyed by the outputs."
            )
        return stated if stated is None or isinstance(stated, str) else as_prior_or_number(what, stated, positive=True)

    if isinstance(noise, Noise):
        noise = noise.sd if noise.covariance is None else 1.0
    if not isinstance(noise, Mapping):
        return (checked("noise, the sd of a measurement,", noise),) * len(outputs)
    for name in noise:
        if name not in outputs:
            raise InputError(
                f"noise is given for {name!r}, but the outputs are {listing(outputs)}.{suggestion(name, outputs)}"
            )
    return tuple(checked(f"The noise sd of {name!r}", noise.get(name)) for name in outputs)


def require_supported(noise: Any, *, exact: bool) -> None:
    """Noise that is not Gaussian with a fixed sd cannot be added to a Gaussian process in closed form."""
    if isinstance(noise, Noise) and not exact and (noise.relative or noise.distribution != "normal"):
        kind, remedy = (
            ("Relative", "calibrate the output's logarithm")
            if noise.relative
            else ("Student-t", "give doubtful rows a large sd")
        )
        raise InputError(
            f"{kind} noise is supported only in type A, with no surrogate or discrepancy. Remove those, or {remedy}."
        )


def _checked_covariance(stated: Any, measured: Array) -> Array:
    present = ~np.isnan(measured.T).reshape(-1)
    try:
        matrix = as_array(as_tensor(stated))
    except (TypeError, ValueError):
        raise InputError(
            f"Noise's covariance must be a square array of numbers, not {type(stated).__name__}."
        ) from None
    if matrix.shape == (len(present),) * 2:
        matrix = matrix[np.ix_(present, present)]
    if matrix.shape != (count := int(present.sum()), count):
        raise InputError(
            f"Noise's covariance has shape {matrix.shape}, but the {count} measured values need ({count}, {count})."
        )
    with np.errstate(all="ignore"):
        correlation = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    symmetric = np.isfinite(correlation).all() and np.allclose(correlation, correlation.T, rtol=0, atol=1e-6)
    if not symmetric or torch.linalg.cholesky_ex(as_tensor(correlation)).info:
        raise InputError(
            "Noise's covariance must be finite, symmetric and positive definite. Check its entries and rounding."
        )
    return (matrix + matrix.T) / 2


def read_noise(
    noise: Any, outputs: Sequence[str], table: Table, measured: Array, taken: Sequence[str]
) -> ObservationModel:
    """Read the columns of known sds that `noise` names, for the measured values (rows, outputs)."""
    sds, factors = noise_by_output(noise, outputs), np.ones_like(measured)
    for index, column in enumerate(sds):
        if not isinstance(column, str):
            continue
        if column in taken:
            raise InputError(f"noise names {column!r}, which is an input or an output. Name a column of sds.")
        values, needed = table.numbers([column], gaps=True, taken=taken)[:, 0], ~np.isnan(measured[:, index])
        if (bad := needed & ~(values > 0)).any():
            raise InputError(
                f"{table.place(int(bad.argmax()))}: the sd {column!r} is {values[bad][0]:g}. Give a number above "
                f"zero wherever {outputs[index]!r} is measured."
            )
        factors[needed, index] = values[needed]
    settings = noise if isinstance(noise, Noise) else Noise(noise)
    if settings.relative and (zero := (measured == 0).any(1)).any():
        raise InputError(
            f"{table.place(int(zero.argmax()))}: relative noise cannot give a value of zero. Remove the row."
        )
    covariance = None if settings.covariance is None else _checked_covariance(settings.covariance, measured)
    if covariance is not None:
        factors.T[~np.isnan(measured.T)] = np.sqrt(covariance.diagonal())
    shared = not isinstance(settings.sd, Mapping) and isinstance(sds[0], Prior)
    return ObservationModel(
        sds, factors, shared, settings.distribution, float(settings.degrees), settings.relative, covariance
    )
