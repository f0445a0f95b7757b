"""The statement of a model: its function, parameters, inputs and outputs."""

import copy
import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError, listing, require_choice, require_count, require_flag, suggestion
from torchkoh.model.calling import CONVENTIONS
from torchkoh.model.codings import Adapted, Coding
from torchkoh.parameters.expressions import Expression
from torchkoh.parameters.populations import Varying
from torchkoh.parameters.prior import Prior
from torchkoh.parameters.statement import at_levels, flatten

KINDS = tuple(CONVENTIONS)
LEAST_SHARE = 1e-3
"""Of the prior, that must meet a constraint."""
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
        parameters: A prior for each parameter, or a number that fixes it. A list of them is a vector, which the
            function gets with its elements on the first axis. A tuple of names takes a joint prior.
        inputs: The controlled inputs. By default, the function's other arguments that have no default value;
            without a function, the other columns that the runs and the measurements share.
        outputs: The names of the outputs.
        kind: How the function may be called: "torch" or "numpy" for batches, "single" for one parameter set at a
            time, "scalar" for one number for each argument. "auto" finds out.
        labels: Text or LaTeX to show in plots in place of names.
        workers: How many processes share the calls of a function that takes one parameter set at a time. By default,
            the cores that this process may use; 1 keeps every call in this process.
        constraint: A function of any of the parameters, by name, that is true where they are possible.
        history: Whether a row's value depends on the rows before it. None finds out.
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
        constraint: Callable[..., Any] | None = None,
        history: bool | None = None,
    ) -> None:
        if function is not None and not callable(function):
            raise InputError(f"The model's function must be callable, not {function!r}. Leave it out to use runs.")
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError("parameters must map at least one name to a prior, as in {'g': torchkoh.Uniform(7, 12)}.")
        self.function = function
        self.parameters, self._vectors = flatten(parameters)
        self.history = None if history is None else require_flag("history", history)
        self.constraint, self._codings = constraint, dict[str, Coding]()
        self.outputs = _names("outputs", outputs)
        self.kind = require_choice("kind", kind, KINDS)
        self.workers = None if workers is None else require_count("workers", workers)
        self._clocks: dict[str, Coding] = {}
        self._inputs_open = inputs is None and function is None
        self.inputs = self._other_arguments(required=True) if inputs is None else _names("inputs", inputs)
        if labels is not None and not isinstance(labels, Mapping):
            raise InputError(f"labels must map names to text, not {labels!r}.")
        self.labels = {name: str(label) for name, label in (labels or {}).items()}
        self._check_names()
        self._check_signature()
        self._check_constraint()
        if hasattr(function, "_told"):
            self.function = cast(Any, function)._told(inputs=self.inputs, outputs=self.outputs)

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

    @property
    def _varying(self) -> list[str]:
        """The parameters that differ between groups."""
        return [name for name, prior in self.parameters.items() if isinstance(prior, Varying)]

    @property
    def _arguments(self) -> list[str]:
        """The parameters as the function names them, with a vector in place of its elements."""
        owners = {element: name for name, elements in self._vectors.items() for element in elements}
        return list(dict.fromkeys(owners.get(name, name) for name in self.parameters))

    @property
    def _texts(self) -> dict[str, Coding]:
        return {name: coding for name, coding in self._codings.items() if coding.kind == "text"}

    @property
    def _called(self) -> Callable[..., Any]:
        """The function, taking a number or an array of them for each of the inputs and `parameters`."""
        assert self.function is not None
        return Adapted(self.function, self._vectors, self._texts) if self._vectors or self._texts else self.function

    @property
    def _constraint(self) -> Expression | None:
        if self.constraint is None:
            return None
        return Expression("The constraint", self.constraint, self._arguments, self._vectors)

    def _allows(self, values: Array) -> Array:
        """Which of the sets (..., all parameters) meet the constraint."""
        if (constraint := self._constraint) is None:
            return np.ones(values.shape[:-1], dtype=bool)
        return constraint(dict(zip(self.parameters, np.moveaxis(values, -1, 0), strict=True)), values.shape[:-1]) > 0

    def _parameters_at(self, probabilities: Array) -> Array:
        """Map (sets, free parameters) probabilities through the priors to (sets, all parameters) values.

        They need not meet the constraint. A parameter that differs between groups is that of a new group.
        """
        return at_levels(self.parameters, probabilities)

    def _spread_sets(self, count: int = 2**14) -> Array:
        """Those of so many quasi-random sets from the priors that meet the constraint."""
        from scipy.stats import qmc

        sets = self._parameters_at(
            qmc.Sobol(len(self._priors), rng=0).random(count) if self._priors else np.empty((count, 0))
        )
        return sets[self._allows(sets)]

    def _trial_sets(self, count: int) -> Array:
        """A few sets from all over the priors, at which to try the function."""
        if self.constraint is not None:
            return self._spread_sets()[:count]
        levels = np.tile(np.linspace(0.04, 0.96, count)[:, None], len(self._priors))
        return self._parameters_at(np.random.default_rng(0).permuted(levels, axis=0))

    def _check_constraint(self) -> None:
        if self.constraint is not None and (met := len(self._spread_sets(count := 2**14))) < LEAST_SHARE * count:
            raise InputError(
                f"Only {met} of {count:,} draws from the priors meet the constraint. Check its direction, and "
                "narrow the "
                "priors to where it holds. An equality cannot be a constraint: compute one parameter from the others "
                "inside the function."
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
            if name not in self._arguments
            and argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
            and (argument.default is argument.empty) == required
        )

    def _check_names(self) -> None:
        if not self.outputs:
            raise InputError("outputs must name at least one output.")
        names = [*self.inputs, *self.parameters, *self._vectors, *self.outputs]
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
        given = [*self.inputs, *self._arguments]
        try:
            signature.bind(**dict.fromkeys(given))
        except TypeError as error:
            unknown = [name for name in given if name not in signature.parameters]
            hint = suggestion(unknown[0], signature.parameters) if unknown else ""
            raise InputError(
                f"The function {signature} cannot be called by keyword with the inputs {listing(self.inputs)} and "
                f"the parameters {listing(self._arguments)}: {error}. Make the names match.{hint}"
            ) from None


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a torchkoh.Model, as in Model(function, parameters={{...}}); got a {type(model).__name__}."
        )
