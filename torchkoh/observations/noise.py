"""What users may state about the measurement noise, and the observation model that follows from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.dataset import Dataset
from torchkoh.data.experiments import Experiments
from torchkoh.data.inputs import coding_of, read_coded
from torchkoh.data.scaling import distinct_rows
from torchkoh.errors import InputError, listing, require_choice, require_finite, require_flag, suggestion
from torchkoh.model.calling import PARTS
from torchkoh.model.definition import Model
from torchkoh.observations.distributions import DISTRIBUTIONS
from torchkoh.observations.model import ObservationModel, noise_columns
from torchkoh.parameters.foreign import as_prior_or_number
from torchkoh.parameters.joint import checked_covariance
from torchkoh.parameters.prior import Prior


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise that is not simply Gaussian and independent. Pass it as `Calibration(noise=...)`.

    Args:
        sd: Whatever `noise` itself may be: None, a number, a prior, a column's name, or a mapping of these by output.
        distribution: "student" has heavy tails, so that outliers do little harm; `sd` is then its scale.
        degrees: The Student-t's degrees of freedom, above 2. Fewer give heavier tails.
        relative: Whether `sd` is a share of the model's value, so that 0.05 is 5%. Type A only; for the others, use
            `transform="log"`.
        covariance: The known covariance of all the measured values, in place of `sd`. Its order is all rows of the
            first output, then all of the next; values that were not measured may be left out.
        autocorrelated: An input or another column, along which the noise has the correlation exp(-|Δt| / length) within
            each group. `noise.length` is inferred.
    """

    sd: Any = None
    _: KW_ONLY
    distribution: str = "normal"
    degrees: float = 4.0
    relative: bool = False
    covariance: Any = None
    autocorrelated: str | None = None

    def __post_init__(self) -> None:
        require_choice("Noise's distribution", self.distribution, list(DISTRIBUTIONS))
        require_flag("Noise's relative", self.relative)
        if require_finite("Noise's degrees", self.degrees) <= 2:
            raise InputError(
                f"Noise's degrees must be above 2, for the noise to have a variance; got {self.degrees!r}."
            )
        if self.distribution == "normal" and self.degrees != Noise.degrees:
            raise InputError("Noise's degrees is only for Student-t noise. Add distribution='student', or remove it.")
        if self.autocorrelated is not None and (not isinstance(self.autocorrelated, str) or not self.autocorrelated):
            raise InputError(
                "Noise's autocorrelated must name the column of times, as in autocorrelated='t', not "
                f"{self.autocorrelated!r}."
            )
        described = self.sd is not None or self.relative or self.distribution != "normal" or self.autocorrelated
        if self.covariance is not None and described:
            raise InputError("A known covariance describes Gaussian noise completely. Give it alone, or leave it out.")


def by_part(stated: Mapping[Any, Any], outputs: Sequence[str]) -> dict[Any, Any]:
    """What is stated of a complex output holds for both of its parts."""
    return {
        part: value
        for name, value in stated.items()
        for part in ([f"{name}{part}" for part in PARTS] if f"{name}{PARTS[0]}" in outputs else [name])
    }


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
    noise = by_part(noise, outputs)
    for name in noise:
        if name not in outputs:
            raise InputError(
                f"noise is given for {name!r}, but the outputs are {listing(outputs)}.{suggestion(name, outputs)}"
            )
    return tuple(checked(f"The noise sd of {name!r}", noise.get(name)) for name in outputs)


def other_columns(noise: Any, group: str | None) -> list[str]:
    """What a table without a header holds after its inputs and outputs: known sds, the groups and the noise's time."""
    stated, along = (noise.sd, noise.autocorrelated) if isinstance(noise, Noise) else (noise, None)
    columns = noise_columns(list(stated.values()) if isinstance(stated, Mapping) else [stated])
    return list(dict.fromkeys([*columns, *filter(None, [group, along])]))


def require_supported(noise: Any, logged: Sequence[int], *, exact: bool) -> None:
    """Noise whose sd follows the signal cannot be added to a Gaussian process in closed form."""
    if isinstance(noise, Noise) and noise.relative and logged:
        raise InputError(
            "Noise on the logarithm is already relative to the value. Remove relative=True, or the transform."
        )
    if isinstance(noise, Noise) and noise.relative and not exact:
        raise InputError(
            "Relative noise is supported only in type A, with no surrogate or discrepancy. Use transform='log' in "
            "its place: noise on the logarithm is relative too."
        )


def logged_outputs(transform: Any, outputs: Sequence[str]) -> tuple[int, ...]:
    """Check the `transform` argument."""
    stated = by_part(transform, outputs) if isinstance(transform, Mapping) else dict.fromkeys(outputs, transform)
    for name, own in stated.items():
        if name not in outputs:
            raise InputError(
                f"transform is given for {name!r}, but the outputs are {listing(outputs)}.{suggestion(name, outputs)}"
            )
        if own is not None:
            require_choice("transform, unless it is None,", own, ["log"])
    return tuple(index for index, name in enumerate(outputs) if stated.get(name))


def transformed(values: Array, logged: Sequence[int], outputs: Sequence[str], place: Callable[[int], str]) -> Array:
    """Values (rows, outputs), with the logarithms of some."""
    values = values.copy()
    for index in logged:
        if (bad := values[:, index] <= 0).any():
            raise InputError(
                f"{place(int(bad.argmax()))}: {outputs[index]!r} is {values[bad, index][0]:g}, which has no logarithm. "
                "If a measurement was too small to detect, write its limit, as in <0.05. If the output can be zero "
                "or negative, remove its transform."
            )
        values[:, index] = np.log(values[:, index])
    return values


def known_sds(
    sds: Sequence[Prior | float | str | None],
    outputs: Sequence[str],
    tables: Experiments,
    needed: Array,
    taken: Sequence[str],
) -> Array:
    """The columns that `sds` names, (rows, outputs), where they are `needed`, and 1 elsewhere."""
    factors = np.ones(needed.shape)
    for index, column in enumerate(sds):
        if not isinstance(column, str):
            continue
        if column in taken:
            raise InputError(f"noise names {column!r}, which is an input or an output. Name a column of sds.")
        values = tables.measured(column, [*taken, column]).values
        if (bad := needed[:, index] & ~(values > 0)).any():
            raise InputError(
                f"{tables.place(int(bad.argmax()))}: the sd {column!r} is {values[bad][0]:g}. Give a number above "
                f"zero wherever {outputs[index]!r} is measured."
            )
        factors[needed[:, index], index] = values[needed[:, index]]
    return factors


def _times(name: str, model: Model, tables: Experiments, dataset: Dataset, taken: Sequence[str]) -> Array:
    if name in model.inputs:
        times = dataset.inputs[:, model.inputs.index(name)]
    else:
        coding = coding_of(tables.tables, name, taken)
        times = np.concatenate([read_coded(table, name, coding, taken) for table in tables.tables])
    for present in dataset.present:
        rows = np.flatnonzero(present)
        first, member = distinct_rows(np.column_stack([times, dataset.members])[rows])
        if len(first) < len(rows):
            again = int(np.flatnonzero(first[member] != np.arange(len(rows)))[0])
            raise InputError(
                f"{tables.place(rows[again])} has the same {name!r} as {tables.place(rows[first[member[again]]])}, so "
                "autocorrelated noise would make them equal. If they belong to different series, name the column that "
                "tells them apart with group=; if not, give the times more finely."
            )
    if len(distinct_rows(np.column_stack([times, dataset.members]))[0]) == max(len(dataset.labels), 1):
        raise InputError(f"Autocorrelated noise needs more than one {name!r} in a series. Remove autocorrelated.")
    return times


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
    return checked_covariance("Noise's covariance", matrix)


def read_noise(
    noise: Any, model: Model, tables: Experiments, dataset: Dataset, cell_sds: Array, logged: tuple[int, ...]
) -> ObservationModel:
    """`dataset` is in the user's units. Where `noise` says nothing of an output, sds beside its values are used."""
    outputs, measured, taken = model.outputs, dataset.outputs, [*model.inputs, *model.outputs]
    sds, settings = list(noise_by_output(noise, outputs)), noise if isinstance(noise, Noise) else Noise(noise)
    factors = known_sds(sds, outputs, tables, dataset.present.T, taken)
    for index in np.flatnonzero(~np.isnan(cell_sds).all(0)):
        if sds[index] is None:
            rows, own = dataset.present[index], cell_sds[:, index]
            if dataset.sides is not None:  # A limit has no sd of its own.
                own = np.where(np.isnan(own) & (dataset.sides[:, index] != 0), np.nanmin(own), own)
            if (bad := rows & ~(own > 0)).any():
                raise InputError(
                    f"{tables.place(int(bad.argmax()))}: {outputs[index]!r} has no sd above zero, though other cells "
                    "give theirs after ±. Give one in each cell, or state the noise with noise=..."
                )
            shares = own / np.abs(measured[:, index]) if index in logged or settings.relative else own
            sds[index], factors[rows, index] = f"{outputs[index]} ±", shares[rows]
    pairs = tuple(
        (index, index + 1)
        for index, name in enumerate(outputs)
        if name.endswith(PARTS[0]) and outputs[index + 1 : index + 2] == (name.removesuffix(PARTS[0]) + PARTS[1],)
    )
    covariance = None if settings.covariance is None else _checked_covariance(settings.covariance, measured)
    if covariance is not None:
        factors.T[dataset.present] = np.sqrt(covariance.diagonal())
    shared, along = not isinstance(settings.sd, Mapping) and isinstance(sds[0], Prior), settings.autocorrelated
    times = None if along is None else _times(along, model, tables, dataset, taken)
    observation = ObservationModel(
        tuple(sds),
        factors,
        shared,
        settings.distribution,
        float(settings.degrees),
        settings.relative,
        covariance,
        logged,
        along,
        times,
        pairs,
    )
    if settings.relative and (zero := as_array(observation.sizes(as_tensor(measured.T)) == 0).any(0)).any():
        raise InputError(
            f"{tables.place(int(zero.argmax()))}: relative noise cannot give a value of zero. If it was too small to "
            "detect, write its limit, as in <0.05; if not, remove relative=True."
        )
    return observation
