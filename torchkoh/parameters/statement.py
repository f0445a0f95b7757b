"""From the parameters as a user states them to scalars with a prior or a value each."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError, is_number, listing
from torchkoh.parameters.foreign import as_prior_or_number
from torchkoh.parameters.joint import JointPrior, Marginal, MultivariateNormal, joint_priors
from torchkoh.parameters.prior import Prior

Stated = Prior | float


def _apart(joint: JointPrior) -> list[Marginal]:
    """Those of a copy, so that one prior which is stated twice does not tie its two uses together."""
    return joint.part(range(len(joint))).marginals


def _together(names: tuple[Any, ...], stated: Any) -> list[Marginal]:
    joint = stated._alone if isinstance(stated, Marginal) else stated
    if not isinstance(joint, JointPrior) or len(joint) != len(names):
        raise InputError(
            f"The key {names!r} needs a joint prior of {len(names)} parameter(s), from MultivariateNormal or "
            f"result.as_prior, not {stated!r}."
        )
    if sorted(joint.names) == sorted(map(str, names)):
        joint = joint.part([joint.names.index(name) for name in names])
    return _apart(joint)


def flatten(parameters: Mapping[Any, Any]) -> tuple[dict[str, Stated], dict[str, tuple[str, ...]]]:
    """Return the scalars, and the names of each vector's elements."""
    pairs: list[tuple[str, Any]] = []
    vectors = {}
    for key, stated in parameters.items():
        stated = stated._joint if isinstance(stated, MultivariateNormal) else stated
        names = key if isinstance(key, tuple) and key else (key,)
        for name in names:
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"Parameter names must be non-empty strings; got {name!r}.")
        if isinstance(key, tuple):
            pairs += zip(map(str, names), _together(names, stated), strict=True)
        elif (
            isinstance(stated, JointPrior | list)
            or (isinstance(stated, np.ndarray) and stated.ndim == 1)
            or _is_tuple_of_priors(stated)
        ):
            elements = _apart(stated) if isinstance(stated, JointPrior) else list(stated)
            if not elements:
                raise InputError(f"The vector {key!r} is empty. Give a prior or a number for each element.")
            vectors[str(key)] = tuple(f"{key}[{index}]" for index in range(len(elements)))
            pairs += zip(vectors[key], elements, strict=True)
        else:
            pairs.append((str(key), stated))
    if repeated := [name for name, count in Counter([*(name for name, _ in pairs), *vectors]).items() if count > 1]:
        raise InputError(f"{listing(repeated)} has more than one prior. Give each parameter one.")
    return {name: as_prior_or_number(f"The prior of {name!r}", stated) for name, stated in pairs}, vectors


def _is_tuple_of_priors(stated: Any) -> bool:
    """A tuple of numbers is more likely meant as bounds, and is refused as a prior."""
    return isinstance(stated, tuple) and not all(map(is_number, stated))


def restated(
    scalars: Mapping[str, Stated], vectors: Mapping[str, Sequence[str]], joints: Sequence[Sequence[str]]
) -> dict[str, Any]:
    """What `flatten` turns into these again, where `joints` names the parameters of each joint prior."""
    scalars, owners = dict(scalars), {element: name for name, elements in vectors.items() for element in elements}
    for names in joints:
        marginals = [cast(Marginal, scalars[name]) for name in names]
        scalars.update(zip(names, marginals[0].joint.part([own.index for own in marginals]).marginals, strict=True))
    return {
        owners.get(name, name): [scalars[element] for element in vectors[owners[name]]] if name in owners else stated
        for name, stated in scalars.items()
    }


def at_levels(parameters: Mapping[str, Stated], levels: Array) -> Array:
    """Map independent probabilities (sets, parameters that have a prior) to values (sets, all parameters)."""
    free = dict(zip((name for name, own in parameters.items() if isinstance(own, Prior)), levels.T, strict=True))
    values = {
        name: own.quantile(free[name]) if isinstance(own, Prior) else np.full(len(levels), own)
        for name, own in parameters.items()
    }
    for joint, names in joint_priors(parameters):
        values.update(zip(names, joint.quantile(np.column_stack([free[name] for name in names])).T, strict=True))
    return np.column_stack(list(values.values()))
