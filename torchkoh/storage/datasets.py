"""A result as the xarray datasets of ArviZ's layout, in which groups and vectors are dimensions."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchkoh.analysis.leave_one_out import pointwise_log_densities
from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.inputs import shown
from torchkoh.inference.fit import Fit
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.prediction import Predictor

_RESERVED = ("chain", "draw", "row", "run", ".")
_PRIOR_DRAWS = 1000
_MOST_NUMBERS, _MOST_MICROSECONDS, _LEAST_DRAWS = 2**23, 1e7, 400
"""The predictive groups take every draw unless that makes more numbers or more work than this, but no fewer draws."""
_MOST_JOINT = 500
"""The most values for which each draw of a Gaussian process may factorise their covariance."""


def variable_names(names: Iterable[str], taken: Collection[str] = ()) -> list[str]:
    """Names as NetCDF allows them: no slashes, and none that is a dimension's."""
    allowed, used = [], {*_RESERVED, *taken}
    for name in names:
        name = name.replace("/", "_").replace("\0", "_")
        while name in used:
            name += "_"
        allowed.append(name)
        used.add(name)
    return allowed


def _texts(labels: Iterable[str]) -> Array:
    return np.array([label.replace("\0", "_") for label in labels], dtype=object)


class Variable(NamedTuple):
    """Its dimensions beside the chain and the draw, and the place among the unknowns of each of its values."""

    dimensions: tuple[str, ...]
    columns: Array


class Layout:
    """The variables into which the unknowns are gathered, in their order, and the coordinates of their dimensions."""

    def __init__(self, posterior: Posterior) -> None:
        space, model, group = posterior.space, posterior.problem.model, posterior.problem.dataset.group
        self._found = {name: Variable((), np.array(place)) for place, name in enumerate(space.names)}
        self._taken = {*space.names, *space.blocks, *model._vectors}
        self.coordinates: dict[str, Array] = {}
        if space.blocks:
            dimension = self._dimension(str(group), _texts(space.groups))
            for name, block in space.blocks.items():
                self._gather(name, block, dimension)
        for name, elements in model._vectors.items():
            self._gather_vector(name, elements)
        if latent := [name for name, role in space.roles.items() if role == "latent"]:
            dimension = self._dimension("measured_value", np.arange(len(latent)))
            self._gather(latent[0].partition("[")[0], latent, dimension)
        found = sorted(self._found.items(), key=lambda item: item[1].columns.min())
        names = variable_names([name for name, _ in found], self.coordinates)
        self.variables = dict(zip(names, [own for _, own in found], strict=True))

    def _dimension(self, name: str, labels: Array) -> str:
        (name,) = variable_names([name], {*self._taken, *self.coordinates})
        self.coordinates[name] = labels
        return name

    def _gather(self, name: str, members: Sequence[str], dimension: str) -> None:
        parts = [self._found.pop(member) for member in members]
        self._found[name] = Variable((dimension, *parts[0].dimensions), np.stack([own.columns for own in parts]))

    def _gather_vector(self, name: str, elements: Sequence[str]) -> None:
        """Its elements that are inferred, and likewise their populations, unless only some differ between groups."""
        dimensions: dict[tuple[int, ...], str] = {}
        for part in ("", ".mean", ".sd"):
            indices = tuple(index for index, element in enumerate(elements) if element + part in self._found)
            members = [elements[index] + part for index in indices]
            if len({self._found[member].dimensions for member in members}) == 1:
                if indices not in dimensions:
                    dimensions[indices] = self._dimension(f"{name}_element", np.array(indices))
                self._gather(name + part, members, dimensions[indices])

    def dataset(self, values: Array) -> Any:
        """From (chain, draw, unknowns)."""
        variables = {
            name: (("chain", "draw", *own.dimensions), values.take(own.columns, axis=-1))
            for name, own in self.variables.items()
        }
        return _dataset(variables, self.coordinates | _counted(values))


def _dataset(variables: dict[str, Any], coordinates: dict[str, Array]) -> Any:
    import xarray

    return xarray.Dataset(variables, coordinates)


def _counted(values: Array) -> dict[str, Array]:
    return {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}


def _by_row(posterior: Posterior, values: Array, coordinates: dict[str, Array]) -> Any:
    """From (*coordinates, outputs, rows), with NaN where nothing was measured."""
    values, names = (
        np.where(posterior.problem.dataset.present, values, np.nan),
        variable_names(posterior.problem.model.outputs),
    )
    variables = {name: ((*coordinates, "row"), values[..., index, :]) for index, name in enumerate(names)}
    return _dataset(variables, coordinates | {"row": np.arange(values.shape[-1])})


def _by_output(posterior: Posterior, values: Array, coordinates: dict[str, Array]) -> Any:
    """From (*coordinates, values in long form). An output with gaps has a dimension of its own rows."""
    (outputs, rows), present = posterior.problem.dataset.cells, posterior.problem.dataset.present
    names, variables, first = variable_names(posterior.problem.model.outputs), {}, tuple(coordinates)
    for index, (name, own) in enumerate(zip(names, variable_names(map("{}_row".format, names), names), strict=True)):
        if present[index].any():
            dimension = "row" if present[index].all() else own
            variables[name] = (*first, dimension), values[..., outputs == index]
            coordinates = coordinates | {dimension: rows[outputs == index]}
    return _dataset(variables, coordinates)


def _constants(posterior: Posterior) -> dict[str, Array]:
    """The inputs as the user gave them, the groups, and which values are limits."""
    model, dataset = posterior.problem.model, posterior.problem.dataset
    columns = shown(model, model.inputs, dataset.inputs)
    if dataset.group is not None:
        columns.setdefault(dataset.group, np.array(dataset.labels)[dataset.members])
    for name, sides in zip(model.outputs, () if dataset.sides is None else dataset.sides.T, strict=False):
        if sides.any():
            columns.setdefault(f"{name}.side", sides)
    plain = [_texts(own) if own.dtype.kind == "U" else own.copy() for own in columns.values()]
    return dict(zip(variable_names(columns), plain, strict=True))


def groups_of(fit: Fit) -> dict[str, Any]:
    """Those that a file holds. None of them calls the model."""
    posterior, dataset = fit.posterior, fit.posterior.problem.dataset
    groups = {
        "posterior": Layout(posterior).dataset(fit.values),
        "observed_data": _by_row(posterior, posterior.problem.measured.T, {}),
    }
    groups["posterior"].attrs.update(
        inference_library="torchkoh", converged=int(fit.converged), warnings="\n".join(fit.warnings)
    )
    if constants := {name: ("row", own) for name, own in _constants(posterior).items()}:
        groups["constant_data"] = _dataset(constants, {"row": np.arange(len(dataset.inputs))})
    if fit.log_density is not None:
        groups["sample_stats"] = _dataset({"lp": (("chain", "draw"), fit.log_density.copy())}, _counted(fit.values))
    return groups


def prior_group(posterior: Posterior) -> dict[str, Any]:
    if not posterior.has_its_prior:
        return {}
    return {"prior": Layout(posterior).dataset(posterior.space.sample(_PRIOR_DRAWS, np.random.default_rng(0))[None])}


@torch.no_grad()
def _replicates(posterior: Posterior, values: Array) -> Array:
    """New measurements at the measured rows, (draws, outputs, rows), in the user's units and without limits."""
    problem, observation, generator = posterior.problem, posterior.problem.observation, np.random.default_rng(0)
    factors = np.where(problem.dataset.present.T, observation.factors, 1.0)
    predictor = Predictor(posterior, values, problem.points, "observation", factors)
    dense = any(solver.draws_through_covariance(predictor.fields) for solver in posterior.likelihood.solvers)
    if not dense or factors.size <= _MOST_JOINT:
        return predictor.draws(generator).reshape(len(values), *factors.T.shape)
    mean, variance = (torch.cat(parts, -1) for parts in zip(*predictor.moments(), strict=True))
    process = mean + variance.sqrt() * as_tensor(generator.standard_normal(mean.shape), mean.device)
    scales, drift = predictor.noise_scales(predictor.values, mean), posterior.drift(predictor.values, predictor.inputs)
    return as_array(observation.to_users(process + observation.sample(scales, problem.dataset, generator, drift)))


def predictive_groups(fit: Fit) -> dict[str, Any]:
    """Each value's log density given the others, and replicates. Their coordinate `draw` says which draws they took."""
    posterior, dataset, (chains, draws, _) = fit.posterior, fit.posterior.problem.dataset, fit.values.shape
    most = max(
        min(_MOST_NUMBERS / dataset.outputs.size, _MOST_MICROSECONDS / posterior.workload.microseconds), _LEAST_DRAWS
    )
    kept = np.linspace(0, draws - 1, min(draws, int(np.ceil(most / chains)))).round().astype(int)
    values, coordinates = (
        fit.values[:, kept].reshape(chains * len(kept), -1),
        {"chain": np.arange(chains), "draw": kept},
    )
    densities, replicates = (
        own.reshape(chains, len(kept), *own.shape[1:])
        for own in (pointwise_log_densities(posterior, values), _replicates(posterior, values))
    )
    return {
        "log_likelihood": _by_output(posterior, densities, coordinates),
        "posterior_predictive": _by_row(posterior, replicates, coordinates),
    }
