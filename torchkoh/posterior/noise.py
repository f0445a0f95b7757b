"""The measurement noise: what the user states, and its sds among the unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.table import Table
from torchkoh.errors import InputError, listing, suggestion
from torchkoh.posterior import defaults
from torchkoh.posterior.noise_settings import Noise
from torchkoh.posterior.unknowns import Entry, Slot, Unknowns, bracketed
from torchkoh.priors import Prior, as_prior_or_number


class _FlooredSlot(Slot):
    def __init__(self, entries: Sequence[Entry], floors: Sequence[float], device: torch.device) -> None:
        super().__init__(entries, device)
        self._floors = as_tensor(floors, device)

    def __call__(self, values: torch.Tensor) -> torch.Tensor:
        return torch.hypot(super().__call__(values), self._floors)


@dataclass(frozen=True)
class StatedNoise:
    """The sd of a measurement is its output's sd times its own factor.

    Attributes:
        sds: For each output a prior, a known number, None for the default prior, or the name of a column.
        factors: (rows, outputs): the known sds where a column gives them, and 1 elsewhere.
        shared: Whether one inferred sd serves all outputs.
        degrees: Those of Student-t noise; None for Gaussian noise.
        relative: Whether the sd is also multiplied by the size of the model's value.
        covariance: The known covariance of the measured values, by output and then row. `factors` are its sds.
    """

    sds: tuple[Prior | float | str | None, ...]
    factors: Array
    shared: bool
    degrees: float | None = None
    relative: bool = False
    covariance: Array | None = None

    @property
    def by_row(self) -> bool:
        """Whether some noise is known only at the measured rows."""
        return self.covariance is not None or bool(noise_columns(self.sds))

    def description(self, outputs: Sequence[str]) -> dict[str, str]:
        """The sds that are known. Those that are inferred stand among the priors."""
        if self.covariance is not None:
            return {"noise": f"a known covariance of {len(self.covariance)} values"}
        shape = "Gaussian" if self.degrees is None else f"Student-t with {self.degrees:g} degrees of freedom"
        return {"noise": shape + ", relative to the model's value" * self.relative} | {
            f"noise sd of {output}": f"from the column {sd!r}" if isinstance(sd, str) else f"known: {sd!r}"
            for output, sd in zip(outputs, self.sds, strict=True)
            if isinstance(sd, str | float)
        }

    def slot(self, outputs: Sequence[str], spreads: Array, unknowns: Unknowns, device: torch.device) -> Slot:
        entries, spreads = [], np.full(len(outputs), defaults.RELATIVE_SPREAD) if self.relative else spreads
        for output, stated, spread in zip(outputs, self.sds, spreads, strict=True):
            name = bracketed("noise.sd", None if self.shared or len(outputs) == 1 else output)
            sd = defaults.noise_sd(spread) if stated is None else 1.0 if isinstance(stated, str) else stated
            entries.append(unknowns.entry(name, sd))
        floors = [
            defaults.NOISE_FLOOR * spread * (stated is None) for stated, spread in zip(self.sds, spreads, strict=True)
        ]
        return _FlooredSlot(entries, floors, device) if any(floors) else Slot(entries, device)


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


def noise_columns(sds: Sequence[Prior | float | str | None]) -> list[str]:
    return list(dict.fromkeys(stated for stated in sds if isinstance(stated, str)))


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


def read_noise(noise: Any, outputs: Sequence[str], table: Table, measured: Array, taken: Sequence[str]) -> StatedNoise:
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
    degrees = float(settings.degrees) if settings.distribution == "student" else None
    return StatedNoise(sds, factors, shared, degrees, settings.relative, covariance)
