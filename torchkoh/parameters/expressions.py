"""A user's function of named values, such as a constraint or a derived quantity, applied to arrays."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from torchkoh.arrays import Array, as_array
from torchkoh.errors import InputError, listing, suggestion

_CHECKED = 256
"""At so many sets of values, what a function gives for a batch is compared with what it gives for each set alone."""


class Expression:
    """It takes the names that its signature has, and may be written for arrays, for tensors or for numbers.

    Args:
        what: What to call it in a message.
        known: The names that it may take.
        vectors: The names of the elements of those that are vectors.
    """

    def __init__(
        self, what: str, function: Callable[..., Any], known: Collection[str], vectors: Mapping[str, Sequence[str]]
    ) -> None:
        if not callable(function):
            raise InputError(
                f"{what} must be a function that takes some of {listing(known)} by name, not {function!r}."
            )
        arguments = inspect.signature(function).parameters.values()
        named = [own for own in arguments if own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL)]
        for own in named:
            if own.name not in known and own.default is own.empty:
                raise InputError(
                    f"{what} takes {own.name!r}, which is none of {listing(known)}.{suggestion(own.name, known)}"
                )
        everything = any(own.kind is own.VAR_KEYWORD for own in arguments)
        taken = list(known) if everything else [own.name for own in named if own.name in known]
        self.what, self.function, self._taken = what, function, {name: vectors.get(name) for name in taken}
        self._unchecked, self._mixes = _CHECKED, False

    @property
    def names(self) -> list[str]:
        """The scalars on which it depends."""
        return [own for name, elements in self._taken.items() for own in elements or [name]]

    def _call(self, values: Mapping[str, Array], convert: Callable[[Any], Any]) -> Array:
        given = {
            name: convert(np.array([values[own] for own in elements] if elements else values[name]))
            for name, elements in self._taken.items()
        }
        returned = self.function(**given)
        return np.asarray(as_array(returned) if isinstance(returned, torch.Tensor) else returned, dtype=float)

    def _one_by_one(self, values: Mapping[str, Array], shape: tuple[int, ...], convert: Callable[[Any], Any]) -> Array:
        each = (self._call({name: own[index] for name, own in values.items()}, convert) for index in np.ndindex(shape))
        return np.array(list(each)).reshape(shape)

    def _keeps_apart(self, values: Mapping[str, Array], found: Array, convert: Callable[[Any], Any]) -> bool:
        """`k[0] / k.sum()` has the right shape for a batch, but sums over all of its members."""
        if found.size < 2 or not self._unchecked:
            return True
        places = np.linspace(0, found.size - 1, min(found.size, self._unchecked)).astype(int)
        for place in places:
            one = {name: own.flat[place : place + 1].reshape((1,) * found.ndim) for name, own in values.items()}
            if not np.allclose(self._call(one, convert), found.flat[place], rtol=1e-9, atol=0, equal_nan=True):
                self._mixes = True
                return False
        self._unchecked -= len(places)
        return True

    def __call__(self, values: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        """Floats of this shape, to which the values broadcast."""
        arrays = {name: np.broadcast_to(values[name], shape) for name in self.names}
        with np.errstate(all="ignore"):
            for convert in (np.asarray, torch.from_numpy):
                if self._mixes:
                    break
                # Whatever goes wrong here only shows that it is not written for these. So does a sum over them.
                with suppress(Exception):
                    found = self._call(arrays, convert)
                    if found.shape == shape and self._keeps_apart(arrays, found, convert):
                        return found
            try:
                return self._one_by_one(arrays, shape, lambda own: own[()])
            except Exception as error:
                with suppress(Exception):
                    return self._one_by_one(arrays, shape, torch.from_numpy)
                raise InputError(f"{self.what} failed with {error!r}. It must return one number.") from error
