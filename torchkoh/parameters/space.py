"""The parameter space: what is inferred, where each unknown stands in a batch of values, and its prior."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import CPU, Array, as_array, as_index, as_tensor
from torchkoh.errors import InputError, listing, suggestion
from torchkoh.parameters.expressions import Expression
from torchkoh.parameters.families import Normal
from torchkoh.parameters.joint import JointPrior, Marginal, joint_priors
from torchkoh.parameters.populations import Hierarchical, PerGroup
from torchkoh.parameters.prior import Prior
from torchkoh.parameters.slots import Entry, GroupSlot, Populations, Slot, selector
from torchkoh.parameters.transforms import Transform, crowds_a_bound, support_kind

Role = Literal["parameter", "population", "group", "scale", "correlation", "latent"]
"""One of the model's own that all groups share; the mean or the sd of a population; one group's value; an sd, a length
or a nugget, which cannot be negative; a correlation between outputs; or the variance of one value's Student-t noise."""

_STANDARD = Normal(0, 1)
_CONSTRAINT_DRAWS = 2**14
_MOST_ROUNDS = 200
"""Of draws from the prior, in search of some that meet the constraint."""


class ParameterSpace:
    """The unknowns, in order. Each owner adds its own with `entry`, and `close` then sets the coordinates.

    Args:
        stored: The priors of a stored result, which stand in place of any that are given later.
        groups: The groups' labels.

    Attributes:
        blocks: For each of the model's parameters that differs between groups, the names of its values.
    """

    def __init__(
        self, device: torch.device = CPU, stored: Mapping[str, Prior] | None = None, groups: Sequence[str] = ()
    ) -> None:
        self.device, self.priors = device, dict(stored or {})
        self.roles: dict[str, Role] = {}
        self.groups, self._columns = groups, {name: index for index, name in enumerate(self.priors)}
        self.blocks: dict[str, list[str]] = {}
        self.populations: Populations | None = None
        self.constraint: Expression | None = None
        self._stated: Mapping[str, Prior | float] = {}
        self._joints: list[tuple[JointPrior, list[int]]] = []

    def __len__(self) -> int:
        return len(self.priors)

    @property
    def names(self) -> list[str]:
        return list(self.priors)

    def entry(self, name: str, stated: Prior | float, role: Role, multiplier: float = 1.0) -> Entry:
        """Register an unknown, unless a number fixes it or the name is known already."""
        if not isinstance(stated, Prior):
            return Entry(-1, stated * multiplier)
        self.priors.setdefault(name, stated)
        self.roles[name] = role
        return Entry(self._columns.setdefault(name, len(self._columns)), multiplier)

    def add_model(self, parameters: Mapping[str, Prior | float], constraint: Expression | None) -> None:
        """Register all of the model's parameters, with what ties them together."""
        self._stated, self.constraint, hyperparameters, logs = parameters, constraint, [], []
        for name, stated in parameters.items():
            if isinstance(stated, Hierarchical):
                mean, sd = (
                    self.entry(f"{name}.{part}", getattr(stated, part), "population") for part in ("mean", "sd")
                )
            elif isinstance(stated, PerGroup):
                mean, sd = Entry(-1, 0.0), Entry(-1, 1.0)
            else:
                self.entry(name, stated, "parameter")
                continue
            self.blocks[name] = [bracketed(name, label) for label in self.groups]
            for member in self.blocks[name]:
                self.entry(member, stated.prior if isinstance(stated, PerGroup) else stated, "group")
            hyperparameters.append((mean, sd))
            logs.append(isinstance(stated, Hierarchical) and stated.log)
        if self.blocks:
            columns = np.array([[self._columns[name] for name in block] for block in self.blocks.values()])
            self.populations = Populations(columns, hyperparameters, logs, self.device)
        self._joints = [(joint, [self._columns[name] for name in names]) for joint, names in joint_priors(parameters)]
        self._all = self.slot(parameters)

    def slot(self, parameters: Mapping[str, Prior | float]) -> Slot:
        """Where some of the model's parameters stand: (batch, parameters), or (batch, groups, parameters) if any
        differ.
        """
        shared = {
            name: self.entry(name, own, "parameter") for name, own in parameters.items() if name not in self.blocks
        }
        if len(shared) == len(parameters):
            return Slot(list(shared.values()), self.device, per_output=False)
        entries = [
            [shared.get(name) or Entry(self._columns[self.blocks[name][group]], 1.0) for name in parameters]
            for group in range(len(self.groups))
        ]
        varying = [None if name in shared else list(self.blocks).index(name) for name in parameters]
        return GroupSlot(entries, self.device, self.__len__, varying)

    @property
    def _separate_priors(self) -> list[Prior]:
        """Those of the unknowns one by one, where a value from a population is replaced by its standard score."""
        return [
            _STANDARD if self.roles.get(name) == "group" and isinstance(prior, Hierarchical) else prior
            for name, prior in self.priors.items()
        ]

    @property
    def independent(self) -> bool:
        """Whether the prior is the product of `priors`."""
        return not self._joints and self.constraint is None and self._separate_priors == list(self.priors.values())

    def having(self, *roles: Role) -> Array:
        """Which unknowns have one of these roles."""
        return np.array([self.roles.get(name) in roles for name in self.priors], dtype=bool)

    def close(self, coordinates: Sequence[str] | None = None) -> Self:
        """A "usual" coordinate maps a support to the whole line. A "linear" or "log" one has walls at its ends."""
        self.coordinates = coordinates or ["usual"] * len(self)
        members: dict[tuple[str, type], list[int]] = defaultdict(list)
        names, priors = self.names, self._separate_priors
        for index, prior in enumerate(priors):
            members[
                support_kind(prior) if self.coordinates[index] == "usual" else self.coordinates[index], type(prior)
            ].append(index)
        self._transforms = []
        for (kind, _), indices in members.items():
            transform = Transform(kind, [priors[index] for index in indices], self.device)
            for index, scale in zip(indices, transform.scale.tolist(), strict=True):
                if not 0 < scale < math.inf or crowds_a_bound(priors[index]):
                    raise InputError(
                        f"The prior of {names[index]!r}, {priors[index]!r}, has much of its mass too near one value "
                        "for floating point. For a vague prior on a scale, use LogUniform(low, high)."
                    )
            self._transforms.append((selector(indices, self.device), transform))
        order = [index for indices in members.values() for index in indices]
        self._order = None if order == sorted(order) else as_index(np.argsort(order), self.device)
        self._scales = as_index(np.flatnonzero(self.having("scale", "latent")), self.device)
        self._couplings = [
            (
                as_index(columns, self.device),
                joint.log_density(self.device),
                Marginal._stack(joint.marginals, self.device),
            )
            for joint, columns in self._joints
        ]
        return self

    def _join(self, parts: list[Tensor], like: Tensor) -> Tensor:
        joined = torch.cat(parts, 1) if len(parts) > 1 else parts[0] if parts else like
        return joined if self._order is None else joined[:, self._order]

    def constrain_separately(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """As `constrain`, but with nothing that ties unknowns together.

        Values from a population stay standard scores.
        """
        parts, log_density = [], points.new_zeros(len(points))
        for columns, transform in self._transforms:
            values, own = transform.constrain(points[:, columns])
            parts.append(values)
            log_density = log_density + own
        return self._join(parts, points), log_density.nan_to_num(-math.inf, -math.inf, -math.inf)

    def constrain(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Map (batch, unknowns) coordinates to values, and to the prior's log density in those coordinates."""
        values, log_density = self.constrain_separately(points)
        values = values if self.populations is None else self.populations.place(values)
        return values, self._coupled(values, log_density)

    def _coupled(self, values: Tensor, log_density: Tensor) -> Tensor:
        """Correct a product of marginal densities for joint priors and the constraint."""
        for columns, joint, marginals in self._couplings:
            ratio = joint(values[:, columns]) - marginals(values[:, columns]).sum(1)
            log_density = (log_density + ratio).nan_to_num(-math.inf, -math.inf, -math.inf)
        if self.constraint is None:
            return log_density
        return (log_density - math.log(self.constraint_share)).where(self.allowed(values), -math.inf)

    def _met(self, values: Tensor) -> Array:
        """Whether the constraint holds, (batch, groups or 1)."""
        assert self.constraint is not None
        own = as_array(self._all(values))
        met = self.constraint(dict(zip(self._stated, np.moveaxis(own, -1, 0), strict=True)), own.shape[:-1]) > 0
        return met.reshape(len(met), math.prod(met.shape[1:]))

    def allowed(self, values: Tensor) -> Tensor:
        """Which members meet the constraint, in every group."""
        if self.constraint is None:
            return values.new_ones(len(values), dtype=torch.bool)
        return as_index(self._met(values).all(1), values.device).bool().expand(len(values))

    @property
    def _constrains_groups_apart(self) -> bool:
        """Whether each group meets the constraint independently. That all do is then too rare to find by chance."""
        stated = [self._stated[name] for name in self.constraint.names] if self.constraint else []
        return any(isinstance(own, PerGroup) for own in stated) and all(
            isinstance(own, PerGroup | float) for own in stated
        )

    @cached_property
    def constraint_share(self) -> float:
        """The probability that the constraint holds, by quasi-random draws."""
        from scipy.stats import qmc

        levels = qmc.Sobol(min(len(self), qmc.Sobol.MAXDIM), rng=0).random(_CONSTRAINT_DRAWS)
        met = self._met(as_tensor(self._at_levels(np.resize(levels.T, (len(self), len(levels))).T), self.device))
        if self._constrains_groups_apart:
            return max(float(met.mean()) ** met.shape[1], 1e-300)
        return max(int(met.all(1).sum()), 1) / len(met)

    def unconstrain_separately(self, values: Tensor) -> Tensor:
        return self._join([own.unconstrain(values[:, columns]) for columns, own in self._transforms], values)

    def unconstrain(self, values: Tensor) -> Tensor:
        return self.unconstrain_separately(values if self.populations is None else self.populations.standardise(values))

    def log_prior(self, values: Tensor) -> Tensor:
        """The log density in the user's units; minus infinity outside the support."""
        total, scores = values.new_zeros(len(values)), values
        if self.populations is not None:
            total, scores = -self.populations.log_slope(values), self.populations.standardise(values)
        for columns, transform in self._transforms:
            part = scores[:, columns]
            inside = part.isfinite() & (part >= transform.low) & (part <= transform.high)
            safe = part.where(inside, transform.median)  # A density that is NaN would leave a NaN gradient.
            total = total + transform.log_prior(safe).where(inside, -math.inf).sum(1)
        return self._coupled(values, total.masked_fill(total.isnan(), -math.inf))

    def impossible(self, values: Tensor) -> Tensor:
        """Which members have a negative scale. The covariances see only squares, and would not notice."""
        return (values[:, self._scales] < 0).any(1)

    def _at_levels(self, levels: Array) -> Array:
        values = np.column_stack(
            [prior.quantile(own) for prior, own in zip(self._separate_priors, levels.T, strict=True)]
        )
        for joint, columns in self._joints:
            values[:, columns] = joint.quantile(levels[:, columns])
        return values if self.populations is None else as_array(self.populations.place(as_tensor(values, self.device)))

    def sample_separately(self, count: int, generator: np.random.Generator) -> Array:
        return np.column_stack([prior.sample(count, generator) for prior in self._separate_priors])

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Draw values from the prior, (count, unknowns)."""
        if self.independent:
            return self.sample_separately(count, generator)
        if self.populations is not None and self._constrains_groups_apart:
            values, columns = self._at_levels(generator.random((count, len(self)))), self.populations.columns
            apart = columns[[isinstance(self._stated[name], PerGroup) for name in self.blocks]]
            while not (met := self._met(as_tensor(values, self.device))).all():
                again = self._at_levels(generator.random((count, len(self))))
                values[:, apart] = np.where(met[:, None], values[:, apart], again[:, apart])
            return values
        kept = np.empty((0, len(self)))
        batch = (
            count
            if self.constraint is None
            else min(math.ceil(1.2 * count / self.constraint_share), 2**22 // len(self))
        )
        for _ in range(_MOST_ROUNDS):
            values = self._at_levels(generator.random((batch, len(self))))
            kept = np.vstack([kept, values[as_array(self.allowed(as_tensor(values, self.device)))]])
            if len(kept) >= count:
                return kept[:count]
        raise InputError(
            "Almost no draw from the priors meets the constraint in every group. Narrow the priors of the populations, "
            "or use Hierarchical(log=True) for a value that must be positive."
        )

    def with_new_group(self, values: Tensor, generator: np.random.Generator) -> Tensor:
        """Append the parameters of one more group, drawn from each member's populations, as `GroupSlot` reads them."""
        from scipy.stats import qmc

        if self.populations is None or values.shape[1] > len(self):
            return values
        priors = [self._separate_priors[column] for column in self.populations.columns[:, 0]]
        whole, kept = (
            values.new_zeros((len(values), len(self) + len(priors))),
            values.new_zeros(len(values), dtype=torch.bool),
        )
        for _ in range(_MOST_ROUNDS):
            levels = qmc.LatinHypercube(len(priors), rng=generator).random(len(values)).T
            scores = as_tensor([prior.quantile(own) for prior, own in zip(priors, levels, strict=True)], self.device).T
            drawn = torch.cat([values, self.populations.from_scores(values, scores[..., None])[..., 0]], 1)
            whole = whole.where(kept[:, None], drawn)
            if (kept := self.allowed(whole)).all():
                break
        return whole

    def stack(self, values: Mapping[str, Any]) -> tuple[Tensor, torch.Size]:
        """Turn a mapping from names to scalars or batches into (batch, unknowns), and return the batch's shape."""
        names = self.names
        if not hasattr(values, "keys"):
            raise InputError(f"The values must be a mapping from each of {listing(names)} to a number or a batch.")
        given = list(values.keys())
        for name in given:
            if name not in names:
                raise InputError(
                    f"{name!r} is not inferred; the unknowns are {listing(names)}.{suggestion(name, names)}"
                )
        if missing := [name for name in names if name not in given]:
            raise InputError(f"No value is given for {listing(missing)}. Give one for each of {listing(names)}.")
        try:
            columns = torch.broadcast_tensors(*(as_tensor(values[name], self.device) for name in names))
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"The values must be numbers, or batches of one shape: {error}") from None
        if not columns:
            return torch.zeros((1, 0), dtype=torch.float64, device=self.device), torch.Size()
        return torch.stack(columns, -1).reshape(-1, len(names)), columns[0].shape


def bracketed(name: str, *parts: str | None) -> str:
    """Spell a name such as `surrogate.length_x[area,L]`, leaving out the parts that are None."""
    present = [part for part in parts if part is not None]
    return f"{name}[{','.join(present)}]" if present else name
