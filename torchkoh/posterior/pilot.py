"""A quick fit of all groups at once, from several starts, around which `posterior.centring` expands the likelihood.

Gauss-Newton steps for the parameters alternate with expectation-maximisation for the populations and the noise. The
groups are independent given the rest, so one evaluation differentiates by a parameter in all of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.gp.field import Sites
from torchkoh.posterior.centring import Centring
from torchkoh.posterior.posterior import Posterior

_CANDIDATES, _STARTS = 64, 8
_MOST_STEPS, _TOLERANCE = 60, 0.02
"""A start has converged when a step promises fewer nats than this for each group."""
_SHARES = (1.0, 0.25, 0.03, 0.0)
"""The parts of a step that are tried."""
_LONGEST = 1.5
"""Of a step, in prior sds."""
_DIFFERENCE = 1e-5
_RIVAL_NATS, _RIVAL_DISTANCE = 6.0, 50.0
"""Another fit is a rival if it is at most this much worse, and its squared distance in sds is at least that."""


@dataclass(frozen=True)
class _Starts:
    """Each array leads with the starts.

    Attributes:
        shared: Those parameters in the space's coordinates.
        own: The groups' parameters on their populations' scales, (starts, groups, varying).
        mean, sd, noise: Those of the populations, and the noise variance of each output.
    """

    shared: Array
    own: Array
    mean: Array
    sd: Array
    noise: Array

    def rows(self, rows: Array) -> "_Starts":
        return _Starts(self.shared[rows], self.own[rows], self.mean[rows], self.sd[rows], self.noise[rows])


class _Pilot:
    def __init__(self, posterior: Posterior, pause: Callable[[], None]) -> None:
        space, problem, self.generator = posterior.space, posterior.problem, np.random.default_rng(0)
        assert space.populations is not None
        self.posterior, self.pause, self.populations, self.dataset = (
            posterior,
            pause,
            space.populations,
            problem.dataset,
        )
        self.columns, self.sites = (
            np.flatnonzero(space.having("parameter")),
            Sites(as_tensor(problem.sites, posterior.device), lasting=True),
        )
        self.draws = as_tensor(space.sample(_CANDIDATES, self.generator), posterior.device)
        self.typical = space.unconstrain(self.draws).median(0, keepdim=True).values
        means, sds, noises = (
            as_array(slot(self.draws).expand(_CANDIDATES, -1))
            for slot in (self.populations.mean, self.populations.sd, posterior.likelihood.noise_sd)
        )
        self.means, self.sd = means, np.median(sds, axis=0)
        self.centre, self.mean_sd, self.sd_known = np.median(means, axis=0), means.std(0), np.ptp(sds, axis=0) == 0
        self.width = np.hypot(self.mean_sd, self.sd)
        outputs = len(self.dataset.present)
        self.noise, self.noise_known = (
            np.resize(np.median(noises, axis=0) ** 2, outputs),
            np.resize(np.ptp(noises, axis=0) == 0, outputs),
        )
        self.order = np.argsort(self.dataset.members, kind="stable")
        self.firsts = np.flatnonzero(np.diff(self.dataset.members[self.order], prepend=-1))

    def by_group(self, terms: Array) -> Array:
        """Sum over the last axis, which is that of the rows."""
        return np.add.reduceat(terms[..., self.order], self.firsts, axis=-1)

    def values(self, shared: Array, own: Array) -> Tensor:
        device, points = self.posterior.device, self.typical.repeat(len(shared), 1)
        points[:, self.columns] = as_tensor(shared, device)
        values = self.posterior.space.constrain_separately(self.populations.write(points, as_tensor(own, device).mT))[0]
        return self.populations.write(values, self.populations.exponential(self.populations.read(values)))

    def tables(self, shared: Array, own: Array) -> Array:
        """The model's mean, (..., outputs, rows), for shared (..., count) and own (..., groups, varying) parameters."""
        shape = np.broadcast_shapes(shared.shape[:-1], own.shape[:-2])
        shared = np.broadcast_to(shared, (*shape, shared.shape[-1])).reshape(math.prod(shape), -1)
        own = np.broadcast_to(own, (*shape, *own.shape[-2:])).reshape(-1, *own.shape[-2:])
        values = self.values(shared, own)

        def means(rows: slice) -> Array:
            self.pause()
            table, field, _ = self.posterior.simulator.respond(values[rows])
            return as_array(cast(Tensor, table if field is None else field.project(self.sites).mean))

        parts = list(self.posterior.in_batches(means, len(values)))
        return np.concatenate(parts).reshape(*shape, *self.dataset.present.shape)

    def residuals(self, tables: Array) -> tuple[Array, Array]:
        """Scaled for a noise sd of 1, with those scales. A value on the right side of its limit counts for nothing."""
        observation, dataset = self.posterior.problem.observation, self.dataset
        residuals, used = dataset.outputs.T - tables, dataset.present
        if dataset.sides is not None:
            used = used & ~(dataset.sides.T * residuals < 0)
        scales = as_array(observation.scales(as_tensor(observation.factors.T), as_tensor(dataset.outputs.T)))
        return np.where(used, residuals / scales, 0.0), np.where(used, 1 / scales, 0.0)

    def misfits(self, starts: _Starts, shared: Array, own: Array) -> Array:
        """Each group's part of minus the log posterior, for trial parameters that lead with (trials..., starts)."""
        squares = self.by_group((self.residuals(self.tables(shared, own))[0] ** 2 / starts.noise[..., None]).sum(-2))
        prior = np.square((own - starts.mean[:, None]) / starts.sd[:, None]).sum(-1)
        return (
            np.nan_to_num(squares + prior + np.square(shared).sum(-1, keepdims=True) / len(self.firsts), nan=np.inf) / 2
        )

    def expansion(self, starts: _Starts) -> tuple[Array, Array]:
        """For each output and group, the products of the slopes (varying, then shared) and the residuals with each
        other.

        Returns:
            Those, (starts, outputs, groups, count + 1, count + 1), and how many values of each output count.
        """
        varying, count = len(self.width), len(self.width) + len(self.columns)
        sizes = _DIFFERENCE * np.r_[self.width / 10, np.ones(len(self.columns))]
        steps = np.vstack([np.diag(sizes), np.zeros(count)])
        tables = self.tables(starts.shared + steps[:, None, varying:], starts.own + steps[:, None, None, :varying])
        residuals, scales = self.residuals(tables[-1])
        slopes = np.nan_to_num(
            (tables[:-1] - tables[-1]) * scales / sizes[:, None, None, None], nan=0, posinf=0, neginf=0
        )
        columns = np.concatenate([slopes, np.nan_to_num(residuals)[None]])
        products = np.array([self.by_group(columns * column) for column in columns])
        return products.transpose(2, 3, 4, 0, 1), (scales > 0).sum(-1)

    def precisions(self, starts: _Starts, products: Array) -> tuple[Array, Array]:
        """The products over all outputs, and the precision of each group's parameters."""
        total, varying = (products / starts.noise[..., None, None, None]).sum(1), len(self.width)
        own = total[..., :varying, :varying]
        return total, own * (1 + 1e-10 * np.eye(varying)) + np.eye(varying) / starts.sd[:, None, None] ** 2

    def step(self, starts: _Starts, *, everything: bool) -> tuple[_Starts, Array]:
        """Improve the groups' parameters, or `everything`. Also return the nats that each group's step promised."""
        (products, counts), varying = self.expansion(starts), len(self.width)
        total, precision = self.precisions(starts, products)
        covariance, cross = np.linalg.inv(precision), total[..., :varying, varying:-1]
        pull = total[..., :varying, -1] - (starts.own - starts.mean[:, None]) / starts.sd[:, None] ** 2
        alone, induced = (covariance @ pull[..., None])[..., 0], covariance @ cross
        promised, shift = (alone * pull).sum(-1) / 2, np.zeros_like(starts.shared)
        if everything and len(self.columns):
            reduced = (total[..., varying:-1, varying:-1] - cross.mT @ induced).sum(1) + np.eye(len(self.columns))
            left = (total[..., varying:-1, -1] - (cross.mT @ alone[..., None])[..., 0]).sum(1) - starts.shared
            shift = (np.linalg.pinv(reduced) @ left[..., None])[..., 0]
            promised = promised + (shift * left).sum(1, keepdims=True) / (2 * len(self.firsts))
            shift = shift / np.maximum(np.abs(shift).max(1, keepdims=True) / _LONGEST, 1)
        outer, inner = (
            np.array(_SHARES if shift.any() else [0.0])[:, None, None, None],
            np.array(_SHARES)[:, None, None, None],
        )
        moves = alone - outer[..., None] * (induced @ shift[:, None, :, None])[..., 0]
        moves = moves / np.maximum(np.abs(moves / self.width).max(-1, keepdims=True) / _LONGEST, 1)
        shared, own = starts.shared + outer * shift, starts.own + inner * moves
        misfits, every = self.misfits(starts, shared, own), np.arange(len(shift))
        best = misfits.min(1).sum(-1).argmin(0)
        chosen = misfits[best, :, every].argmin(1)
        moved = replace(
            starts,
            shared=shared[best, 0, every],
            own=own[best[:, None], chosen, every[:, None], np.arange(chosen.shape[1])],
        )
        return self.maximised(moved, products, counts, covariance) if everything else moved, promised

    def maximised(self, starts: _Starts, products: Array, counts: Array, covariance: Array) -> _Starts:
        """The populations and the noise, each with its prior as one more observation, so that none collapses."""
        groups, varying = starts.own.shape[1:]
        share = groups * self.mean_sd**2 / (groups * self.mean_sd**2 + starts.sd**2)
        mean = self.centre + share * (starts.own.mean(1) - self.centre)
        scatter = (np.square(starts.own - mean[:, None]) + covariance.diagonal(axis1=2, axis2=3)).sum(1)
        sd = np.where(self.sd_known, self.sd, np.sqrt((scatter + self.sd**2) / (groups + 1)))
        squares = np.square(self.residuals(self.tables(starts.shared, starts.own))[0]).sum(-1)
        unresolved = (products[..., :varying, :varying] * covariance[:, None]).sum((2, 3, 4))
        noise = np.nan_to_num((squares + unresolved + 1e-6 * self.noise) / np.maximum(counts, 1), nan=1e300)
        return replace(starts, mean=mean, sd=sd, noise=np.where(self.noise_known, self.noise, noise))

    def converge(self, starts: _Starts, *, everything: bool) -> tuple[_Starts, Array]:
        """Return the starts at their ends, and which of their groups have converged."""
        settled, active = np.zeros(starts.own.shape[:2], dtype=bool), np.arange(len(starts.own))
        for _ in range(_MOST_STEPS):
            before = starts.rows(active)
            moved, promised = self.step(before, everything=everything)
            for name, values in vars(moved).items():
                getattr(starts, name)[active] = values
            settled[active] = promised < _TOLERANCE
            steady = (np.abs(np.log(np.hstack([moved.noise / before.noise, moved.sd / before.sd]))) < _TOLERANCE).all(1)
            stuck = (moved.own == before.own).all(2)
            if not len(active := active[~(steady & (settled[active] | stuck).all(1))]):
                break
        return starts, settled

    def first_starts(self) -> _Starts | None:
        """Half are the best of some draws from the prior, and half are any at which the model works."""
        shared = as_array(self.posterior.space.unconstrain(self.draws))[:, self.columns]
        scattered = self.means + self.sd * self.generator.standard_normal(self.means.shape) * (self.mean_sd == 0)
        own = np.repeat(scattered[:, None], len(self.firsts), axis=1)
        residuals, scales = self.residuals(self.tables(shared, own))
        noise = (np.square(residuals).sum(-1) + 1e-6 * self.noise) / (scales > 0).sum(-1).clip(1)
        usable = np.flatnonzero(np.isfinite(noise).all(1))
        rows = np.array(
            list(dict.fromkeys([*usable[np.argsort(np.log(noise[usable]).sum(1))][: _STARTS // 2], *usable]))[:_STARTS]
        )
        starts = _Starts(
            shared,
            own,
            self.means.copy(),
            np.tile(self.sd, (len(own), 1)),
            np.where(self.noise_known, self.noise, noise),
        )
        return starts.rows(rows) if len(rows) else None

    def scores(self, starts: _Starts) -> Array:
        """Minus the log posterior of each start, with its groups' parameters integrated out."""
        products, counts = self.expansion(starts)
        volumes = np.linalg.slogdet(self.precisions(starts, products)[1])[1] / 2 + np.log(starts.sd).sum(
            1, keepdims=True
        )
        means = np.square((starts.mean - self.centre) / np.where(self.mean_sd > 0, self.mean_sd, 1)).sum(1)
        total = (self.misfits(starts, starts.shared, starts.own) + volumes).sum(1) + (
            means + (counts * np.log(starts.noise)).sum(1)
        ) / 2
        return np.nan_to_num(total, nan=np.inf)

    def distances(self, starts: _Starts, best: _Starts) -> Array:
        """Each group's squared distance from the best start, in its sds there."""
        gaps = starts.own - best.own
        return np.einsum("kgi,gij,kgj->kg", gaps, self.precisions(best, self.expansion(best)[0])[1][0], gaps)

    def fit(self) -> tuple[_Starts, bool] | None:
        """The best start, and whether it has a rival. Each group tries other starts again once the rest is known."""
        if (starts := self.first_starts()) is None:
            return None
        starts, settled = self.converge(starts, everything=True)
        again = starts.rows(np.full(2 * _STARTS, self.scores(starts).argmin()))
        again.own[1 : 1 + len(starts.own)] = starts.own
        again.own[1 + len(starts.own) :] += (
            2 * again.sd[0] * self.generator.standard_normal(again.own[1 + len(starts.own) :].shape)
        )
        again, own_settled = self.converge(again, everything=False)
        misfits = self.misfits(again, again.shared, again.own)
        best = replace(
            again.rows(np.zeros(1, int)), own=again.own[misfits.argmin(0), np.arange(misfits.shape[1])][None]
        )
        close = own_settled & (misfits < misfits.min(0) + _RIVAL_NATS)
        rivals = (close & (self.distances(again, best) > _RIVAL_DISTANCE)).any()
        best = self.converge(best, everything=True)[0]
        close = settled.all(1) & (self.scores(starts) < self.scores(best) + _RIVAL_NATS)
        gaps = np.abs(starts.shared - best.shared).max(1, initial=0)
        far = (self.distances(starts, best).mean(1) > _RIVAL_DISTANCE) | (gaps > _LONGEST / 3)
        if (close & far).any():  # They are one mode if the way between them is about as good.
            halfway = _Starts(
                *((own + other) / 2 for own, other in zip(vars(starts).values(), vars(best).values(), strict=True))
            )
            rivals |= (
                close
                & far
                & (self.scores(self.converge(halfway, everything=False)[0]) > self.scores(starts) + _RIVAL_NATS)
            ).any()
        return best, bool(rivals)


@torch.no_grad()
def fit_centring(posterior: Posterior, pause: Callable[[], None]) -> Centring | None:
    """None if the model fails at every start."""
    with np.errstate(all="ignore"):
        pilot = _Pilot(posterior, pause)
        if (found := pilot.fit()) is None:
            return None
        (best, rivals), varying = found, len(pilot.width)
        products = pilot.expansion(best)[0][0]
    moved = best.shared + _DIFFERENCE * np.array([[0], [1]])
    values = pilot.values(moved, best.own.repeat(2, axis=0))
    here, there = as_array(values[:, pilot.columns])
    rates = np.divide(_DIFFERENCE, there - here, out=np.zeros_like(here), where=there != here)
    curvatures = products[..., :varying, :varying]
    constant = products[..., :varying, -1:] + curvatures @ best.own[0, ..., None]
    slopes = np.concatenate([constant, -curvatures, -products[..., :varying, varying:-1] * rates], -1)
    floors, field = np.zeros(len(products)), posterior.simulator.respond(values[:1]).field
    if field is not None:
        variances = as_array(field.variance(field.project(pilot.sites)))[0] / posterior.problem.observation.factors.T**2
        floors += np.nan_to_num(np.median(variances, axis=1)).clip(0)
    return Centring(here, curvatures.transpose(0, 2, 3, 1).copy(), slopes.transpose(0, 3, 2, 1).copy(), floors, rivals)
