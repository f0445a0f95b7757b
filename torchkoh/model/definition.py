"""The statement of a model: its function, parameters, inputs and outputs."""

import copy
import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError, listing, require_choice, require_count, suggestion
from torchkoh.model.calling import CONVENTIONS
from torchkoh.parameters.foreign import as_prior_or_number
from torchkoh.parameters.prior import Prior

KINDS = tuple(CONVENTIONS)
_RESERVED = ("surrogate.", "discrepancy.", "noise.")


def _names(what: str, stated: Any) -> tuple[str, ...]:
    if isinstance(stated, str):
        stated = [stated]
    if not isinstance(stated, Iterable) or isinstance(stated, set | frozenset):
        raise InputError(f"{what} must be a list of names, not {stated!r}.")
    names = tuple(stated)
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{what} must be non-empty strings; got {name!r}.")
    return tuple(map(str, names))


class Model:
    """A computer model with unknown parameters.

    Args:
        function: Called by keyword, with inputs of shape (n,) and parameters of shape (batch, 1). Several outputs
            come back as a tuple or a dict. Leave it out if the model is known only by its runs.
        parameters: A prior for each parameter, or a number that fixes it.
        inputs: The controlled inputs. By default, the function's other arguments that have no default value;
            without a function, the other columns that the runs and the measurements share.
        outputs: The names of the outputs.
        kind: How the function may be called: "torch" or "numpy" for batches, "single" for one parameter set at a
            time, "scalar" for one number for each argument. "auto" finds out.
        labels: Text or LaTeX to show in plots in place of names.
        workers: How many processes share the calls of a function that takes one parameter set at a time. By default,
            the cores that this process may use; 1 keeps every call in this process.
    """

    def __init__(
        self,
        function: Callable[..., Any] | None = None,
        *,
        parameters: Mapping[str, Any],
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] = ("y",),
        kind: str = "auto",
        labels: Mapping[str, str] | None = None,
        workers: int | None = None,
    ) -> None:
        if function is not None and not callable(function):
            raise InputError(f"The model's function must be callable, not {function!r}. Leave it out to use runs.")
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError("parameters must map at least one name to a prior, as in {'g': torchkoh.Uniform(7, 12)}.")
        self.function = function
        self.parameters: dict[str, Prior | float] = {
            name: as_prior_or_number(f"The prior of {name!r}", parameters[name])
            for name in _names("Parameter names", parameters)
        }
        self.outputs = _names("outputs", outputs)
        self.kind = require_choice("kind", kind, KINDS)
        self.workers = None if workers is None else require_count("workers", workers)
        self._inputs_open = inputs is None and function is None
        self.inputs = self._other_arguments(required=True) if inputs is None else _names("inputs", inputs)
        if labels is not None and not isinstance(labels, Mapping):
            raise InputError(f"labels must map names to text, not {labels!r}.")
        self.labels = {name: str(label) for name, label in (labels or {}).items()}
        self._check_names()
        self._check_signature()

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", self.function)
        return f"Model({name}, parameters={self.parameters}, inputs={list(self.inputs)}, outputs={list(self.outputs)})"

    @property
    def _priors(self) -> dict[str, Prior]:
        """The parameters that are not fixed."""
        return {name: prior for name, prior in self.parameters.items() if isinstance(prior, Prior)}

    def _with(self, **changes: Any) -> "Model":
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin

    def _parameters_at(self, probabilities: Array) -> Array:
        """Map (sets, free parameters) probabilities through the priors to (sets, all parameters) values."""
        columns = iter(probabilities.T)
        return np.column_stack(
            [
                prior.quantile(next(columns)) if isinstance(prior, Prior) else np.full(len(probabilities), prior)
                for prior in self.parameters.values()
            ]
        )

    def _signature(self) -> inspect.Signature | None:
        try:
            return (
                None if self.function is None else inspect.signature(getattr(self.function, "forward", self.function))
            )
        except (TypeError, ValueError):  # Compiled functions have none.
            return None

    def _other_arguments(self, *, required: bool) -> tuple[str, ...]:
        signature = self._signature()
        return tuple(
            name
            for name, argument in (signature.parameters if signature else {}).items()
            if name not in self.parameters
            and argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
            and (argument.default is argument.empty) == required
        )

    def _check_names(self) -> None:
        if not self.outputs:
            raise InputError("outputs must name at least one output.")
        names = [*self.inputs, *self.parameters, *self.outputs]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"{listing(repeated)} stands more than once among the inputs, parameters and outputs. Rename one; "
                "the output is called 'y' unless outputs=[...] says otherwise."
            )
        if reserved := [name for name in self.parameters if name.startswith(_RESERVED)]:
            raise InputError(f"Names that start with {listing(_RESERVED)} are reserved. Rename {listing(reserved)}.")

    def _check_signature(self) -> None:
        signature = self._signature()
        if signature is None:
            return
        given = [*self.inputs, *self.parameters]
        try:
            signature.bind(**dict.fromkeys(given))
        except TypeError as error:
            unknown = [name for name in given if name not in signature.parameters]
            hint = suggestion(unknown[0], signature.parameters) if unknown else ""
            raise InputError(
                f"The function {signature} cannot be called by keyword with the inputs {listing(self.inputs)} and "
                f"the parameters {listing(self.parameters)}: {error}. Make the names match.{hint}"
            ) from None


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a torchkoh.Model, as in Model(function, parameters={{...}}); got a {type(model).__name__}."
        )
