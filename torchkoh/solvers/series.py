"""Many values, in time and memory proportional to their number.

Their covariance is a part that `solvers.whitening` handles exactly, plus fixed functions with Gaussian coefficients:
those of a curve surrogate, and for any other field those that interpolate it from its knots.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import LOG_TWO_PI, Array, as_array, as_index, as_tensor
from torchkoh.data.scaling import distinct_rows
from torchkoh.findings import Finding
from torchkoh.gp.algebra import add_diagonal, factorise, pick, sample_gaussian, standard_normal
from torchkoh.gp.field import Field, Sites
from torchkoh.numerics import Numerics
from torchkoh.observations.model import NoiseValues, ObservationModel
from torchkoh.simulators.base import Cost
from torchkoh.solvers.base import Conditional, Fields, Solution, Solver, residuals_of
from torchkoh.solvers.knots import choose_knots, coarse_knots, missed_variance
from torchkoh.solvers.layout import Layout
from torchkoh.solvers.whitening import DriftingNoise, KalmanFilter, Neighbours, Series, Whitening, WhiteNoise

if TYPE_CHECKING:  # Type A needs no GPyTorch.
    from torchkoh.gp.basis.field import BasisFunctions

_JITTER = 1e-13
"""A share of a field's prior variance, which lets a Cholesky factor serve as the root at its knots."""
_NUDGE = 1e-4
"""The change in the noise's sd from which its share of a prediction's variance is found."""
_NAMES = {"model": "surrogate", "discrepancy": "discrepancy"}


class SeriesSolver(Solver):
    """Its layout is one vector, without merged replicates.

    Args:
        groups: That of each row of the data set.
        markov: The discrepancy's number of states, if it has one input and is filtered.
        interpolated: For each field that has knots, the number of columns on which it depends.
        filtered: Whether drifting noise meets independent noise, which takes a filter too.
    """

    def __init__(
        self,
        layout: Layout,
        observation: ObservationModel,
        groups: Array,
        numerics: Numerics,
        markov: int | None,
        interpolated: Mapping[str, int],
        functions: "BasisFunctions | None",
        *,
        filtered: bool,
    ) -> None:
        self.layout, self.markov, self.functions, device = layout, markov, functions, layout.measured.device
        sites, self.drifts, self._exact = layout.sites, observation.times is not None, numerics.dense_sites
        self.filtered = filtered or markov is not None
        outputs, count = np.broadcast_arrays(*layout.places)[0][0], layout.measured.numel()
        site = np.arange(count) if sites.cells is None else as_array(sites.cells[1])
        positions, members = np.zeros(count), outputs
        if markov is not None:
            positions, self.width = as_array(sites.inputs)[site, 0], max(count, self.width)
        elif observation.times is not None:
            positions, members = (layout.of_cells(own[:, None])[0] for own in (observation.times, groups))
            members = members * len(observation.sds) + outputs
        self.series = Series(positions, members, outputs, layout.of_cells(observation.factors)[0], np.ones(count))
        self._neighbours = Neighbours(self.series, device)
        self.knots: dict[str, tuple[Sites, Tensor, Tensor]] = {}
        self.white, columns, notes = layout.measured.new_zeros((1, count)), [], []
        if functions is not None:
            columns.append(sites.arrange(pick(functions.at(sites)[1], sites.outputs))[:, 0].T)
            self.white = functions.white_variance(sites)[:, 0]
        for name, width in interpolated.items():
            first, member = distinct_rows(inputs := as_array(sites.inputs)[:, :width])
            knots, spreading = choose_knots(inputs[first], numerics.space_knots, numerics.line_knots)
            self.knots[name] = (
                layout.sites_at(as_tensor(knots, device)),
                as_tensor(inputs[first], device),
                as_tensor(spreading, device),
            )
            blocks = (outputs[:, None] == layout.outputs)[..., None] * spreading[member[site], None]
            columns.append(as_tensor(blocks.reshape(count, -1), device))
            notes += [f"the {_NAMES[name]} is interpolated between {len(knots)} knots (low rank)"] * (
                len(knots) < len(first)
            )
        self.columns, self.approximation = torch.cat([self.white.T[:, :0], *columns], 1), "; ".join(notes) or None
        self.rank = self.columns.shape[1] + 4 * (markov is not None)
        self.least_batch = 16

    @cached_property
    def gram(self) -> Tensor:
        """That of the fixed functions under independent noise with an sd of 1."""
        scaled = self.columns / as_tensor(self.series.factors[:, None], self.columns.device)
        return scaled.T @ scaled

    def is_plain(self, noise: NoiseValues) -> bool:
        """Whether the noise is a multiple of a fixed diagonal."""
        scaled = noise.multipliers is not None or noise.extra is not None or self.functions is not None
        return not (scaled or self.filtered or self.drifts) and len(self.layout.outputs) == 1

    def series_at(self, sites: Sites, field: Field) -> Series:
        """Places at which a filtered discrepancy is wanted."""
        envelope, count = field.envelope(sites), len(sites.inputs)
        columns = sites.inputs[:, 0], sites.inputs.new_ones(count) if envelope is None else envelope
        positions, heights = (np.tile(as_array(own), len(self.layout.outputs)) for own in columns)
        outputs = self.layout.outputs.repeat(count)
        return Series(positions, outputs, outputs, np.zeros(len(outputs)), heights)

    def whitening(self, fields: Fields, noise: NoiseValues) -> Whitening:
        layout, extra = self.layout, self.white if noise.extra is None else self.white + noise.extra[:, 0]
        if not self.filtered:
            variances = layout.row_noise(noise.sd, noise.multipliers)[:, 0]
            if noise.length is not None:
                return DriftingNoise(self._neighbours, variances, layout.by_value(noise.length)[:, 0])
            return WhiteNoise(variances if noise.extra is None and self.functions is None else variances + extra)
        sizes, series = [noise.sd, noise.sd, noise.sd, noise.sd if noise.length is None else noise.length], self.series
        if self.markov is not None:
            field, sites = fields["discrepancy"], layout.sites
            sizes[:2] = field.hyperparameters.sd, field.hyperparameters.lengths[0][..., 0]
            if (envelope := field.envelope(sites)) is not None:
                heights = sites.arrange(envelope[None, None])[0, 0]
                series = sites.remember(self, lambda: replace(self.series, heights=as_array(heights)))
        every = torch.stack(torch.broadcast_tensors(*sizes), 1)
        every = every.expand(-1, -1, max(every.shape[2], int(layout.outputs.max()) + 1))
        return KalmanFilter(series, self.markov or 0, self.drifts, every, extra)

    def solve(self, table: Tensor | None, fields: Fields, noise: NoiseValues) -> Solution:
        return SeriesSolution(self, table, fields, noise)

    def cost(self, matrices: int) -> Cost:
        (count, rank), plain = self.columns.shape, self.is_plain(NoiseValues(self.white))
        passes = count * (1 if plain else 1 + rank)
        return Cost(2 * passes + 3 * rank**2, 3 * rank**3 + 4 * count * rank + passes * (rank + 400 * self.filtered))

    def draws_through_covariance(self, names: Sequence[str]) -> bool:
        return any(name in self.knots for name in names)

    def check(self, fields: Callable[[], Fields], noise_sd: Tensor) -> list[Finding]:
        found, noise = [], self.layout.row_noise(noise_sd).mean(0)[0].expand(len(self.series.outputs))
        for name, (knots, inputs, spreading) in self.knots.items():
            if len(knots.inputs) < len(inputs):
                missed = missed_variance(fields()[name], Sites(knots.inputs), inputs, spreading)
                shares = missed[as_index(self.series.outputs % len(missed), missed.device)] / noise
                found += coarse_knots(_NAMES[name], len(knots.inputs), float(shares.mean()), self._exact)
        return found


class SeriesSolution(Solution):
    """The coefficients are standardised: the fixed functions' own are a block-diagonal root times these.

    Attributes:
        roots: For each field its block of that, (batch, rank, rank), in the order of the solver's columns.
        factor: The Cholesky factor of the coefficients' precision.
        coefficients: Their mean given the measurements, (batch, rank, 1).
        left: The whitened residuals that this mean leaves, (batch, values, 1).
    """

    def __init__(self, solver: SeriesSolver, table: Tensor | None, fields: Fields, noise: NoiseValues) -> None:
        self.solver, self.table, self.fields, self.noise, layout = solver, table, fields, noise, solver.layout
        mean = fields["model"].project(layout.sites).mean if "model" in fields else None
        self.measured, self.residuals = residuals_of(layout, table, noise, [mean])
        self.whitening, self.roots = solver.whitening(fields, noise), {}
        if solver.functions is not None:
            self.roots["model"] = cast(Any, fields["model"]).sds.diag_embed()
        self.at_knots = {name: fields[name].project(knots) for name, (knots, _, _) in solver.knots.items()}
        for name, own in self.at_knots.items():
            prior = fields[name].hyperparameters.sd.square()[..., None].expand(-1, -1, len(own.sites.inputs))
            jitter = _JITTER * own.sites.arrange(pick(prior, own.sites.outputs))
            root, failure = factorise(add_diagonal(fields[name].covariance(own, own), jitter))
            self.roots[name] = (root + 0 * failure.detach()[..., None, None])[:, 0]
        residuals, columns, plain = self.residuals[:, 0, :, None], solver.columns, solver.is_plain(noise)
        joined = (
            residuals if plain or not self.roots else torch.cat([residuals, columns.expand(len(residuals), -1, -1)], 2)
        )
        whitened, half_log_determinant = self.whitening(joined)
        self.left, misfit = whitened[..., :1], 0.0
        if self.roots:
            if plain:
                gram = solver.gram / layout.by_value(noise.sd.square())
                pull = (self.whitening.transposed(self.left)[0][..., 0] @ columns)[..., None]
            else:
                pull, gram = (whitened[..., 1:].mT @ whitened).split([1, columns.shape[1]], 2)
            factor, of_coefficients = factorise(
                add_diagonal((self.root.mT @ gram @ self.root)[:, None], gram.new_ones((1, 1, 1)))
            )
            self.factor, half_log_determinant = factor[:, 0], half_log_determinant + of_coefficients[:, 0]
            half = torch.linalg.solve_triangular(self.factor, self.root.mT @ pull, upper=False)
            self.coefficients = torch.linalg.solve_triangular(self.factor.mT, half, upper=True)
            own, misfit = self.root @ self.coefficients, self.coefficients.square().sum((1, 2))
            self.left = self.left - (
                self.whitening((own[..., 0] @ columns.T)[..., None])[0] if plain else whitened[..., 1:] @ own
            )
        misfit = misfit + torch.linalg.vecdot(self.left[..., 0], self.left[..., 0]) + len(columns) * LOG_TWO_PI
        self.log_density = -0.5 * misfit - half_log_determinant

    @cached_property
    def root(self) -> Tensor:
        if len(self.roots) == 1:
            return next(iter(self.roots.values()))
        first, second = self.roots.values()
        pad = torch.nn.functional.pad
        return pad(first, (0, second.shape[1]) * 2) + pad(second, (first.shape[1], 0) * 2)

    def condition(self, names: Sequence[str], inputs: Tensor) -> Conditional:
        return _SeriesConditional(self, names, inputs)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        pull, diagonal = self.whitening.transposed(self.left)
        if self.roots:
            solved = self.whitening.transposed(self.whitening(self.solver.columns[None])[0])[0]
            shared = solved @ torch.linalg.solve_triangular(self.factor, self.root.mT, upper=False).mT
            diagonal = diagonal - shared.square().sum(2)
        return self.measured - (pull[..., 0] / diagonal)[:, None], diagonal.rsqrt()[:, None]

    def draw_fields(self, generator: np.random.Generator) -> Tensor:
        solver, batch = self.solver, len(self.log_density)
        drawn = solver.white.sqrt() * standard_normal(generator, self.left[..., 0])
        if self.roots:
            drawn = drawn + (self.root @ standard_normal(generator, self.coefficients))[..., 0] @ solver.columns.T
        if solver.markov is not None:
            drawn = drawn + cast(KalmanFilter, self.whitening).draw_discrepancy(batch, generator)
        return drawn[:, None]


class _SeriesConditional(Conditional):
    """Its independent parts are the coefficients, a filtered discrepancy given those, and what the knots miss."""

    def __init__(self, solved: SeriesSolution, names: Sequence[str], inputs: Tensor) -> None:
        self._solved, self._names, self._inputs, solver = solved, names, inputs, solved.solver
        self._sites = sites = solver.layout.sites_at(inputs)
        self._new = {name: solved.fields[name].project(sites) for name in names}
        batch, count = len(solved.log_density), len(inputs) * len(solver.layout.outputs)
        mean = sum(
            (sites.arrange(own.mean)[:, 0] for own in self._new.values() if own.mean is not None),
            inputs.new_zeros((batch, count)),
        )
        self._own, self._variances = {name: self._loadings(name) for name in solved.roots if name in names}, {}
        for name, own in self._own.items():
            self._variances[name] = (
                solved.fields[name].variance(self._new[name])[:, 0] - own.square().sum(1)
            ).clamp_min(0)
        parts = [
            self._own[name].expand(batch, -1, -1) if name in names else mean.new_zeros((batch, root.shape[1], count))
            for name, root in solved.roots.items()
        ]
        loadings = torch.cat([mean.new_zeros((batch, 0, count)), *parts], 1)
        self._filter = cast(KalmanFilter, solved.whitening) if solver.markov and "discrepancy" in names else None
        if self._filter is not None:
            self._series, residuals = (
                solver.series_at(sites, solved.fields["discrepancy"]),
                solved.residuals[:, 0, :, None],
            )
            columns = torch.cat([residuals, solver.columns.expand(len(residuals), -1, -1)], 2)
            smoothed, self._variances["discrepancy"] = self._filter.smooth(columns, self._series)
            mean = mean + smoothed[..., 0]
            loadings = loadings - (smoothed[..., 1:] @ solved.root).mT if solved.roots else loadings
        if solved.roots:
            mean = mean + (solved.coefficients.mT @ loadings)[:, 0]
            loadings = torch.linalg.solve_triangular(solved.factor, loadings, upper=False)
        self.mean, self._shared = self._by_output(mean), loadings

    def _by_output(self, values: Tensor) -> Tensor:
        return values.reshape(len(values), -1, len(self._inputs))

    def _loadings(self, name: str) -> Tensor:
        solved, field = self._solved, self._solved.fields[name]
        if name not in solved.at_knots:
            return cast(Any, field).root(self._sites)[:, 0]
        cross = field.covariance(solved.at_knots[name], self._new[name])[:, 0]
        return torch.linalg.solve_triangular(solved.roots[name], cross, upper=False)

    def variance(self) -> Tensor:
        return self._by_output(sum(self._variances.values(), self._shared.square().sum(1)))

    def _left_by_knots(self, name: str) -> Tensor:
        return (
            self._solved.fields[name].covariance(self._new[name], self._new[name])[:, 0]
            - self._own[name].mT @ self._own[name]
        )

    def covariance(self) -> Tensor:
        parts = [self._shared.mT @ self._shared, *map(self._left_by_knots, self._own)]
        if self._filter is not None:
            field, new = self._solved.fields["discrepancy"], self._new["discrepancy"]
            gain = self._filter(field.covariance(field.project(self._solved.solver.layout.sites), new)[:, 0])[0]
            parts.append(field.covariance(new, new)[:, 0] - gain.mT @ gain)
        return reduce(torch.add, parts)[:, None]

    def draw(self, count: int, generator: np.random.Generator) -> Tensor:
        drawn, shared = self.mean.flatten(1).expand(count, -1), self._shared.expand(count, -1, -1)
        drawn = drawn + (standard_normal(generator, shared[..., :1]).mT @ shared)[:, 0]
        for name in self._own:
            if name in self._solved.at_knots:
                drawn = sample_gaussian(drawn, self._left_by_knots(name), generator)
            else:
                drawn = drawn + self._variances[name].sqrt() * standard_normal(generator, drawn)
        if self._filter is not None:  # A draw from the prior, less what measuring that draw would have told of it.
            prior, size = self._filter.draw_discrepancy(count, generator, self._series), drawn.shape[1]
            measured = prior[:, :-size] + self._filter.draw_noise(count, generator)
            drawn = drawn + prior[:, -size:] - self._filter.smooth(measured[..., None], self._series)[0][..., 0]
        return self._by_output(drawn)

    def field_errors(self) -> dict[str, Tensor]:
        """The prediction's weights are optimal, so the noise's part is how the variance grows with the noise's."""
        solved, parts = self._solved, {}
        if solved.roots:
            unresolved = torch.linalg.solve_triangular(solved.factor.mT, self._shared, upper=True).square()
            for name, own in zip(
                solved.roots, unresolved.split([root.shape[1] for root in solved.roots.values()], 1), strict=True
            ):
                parts[name] = self._by_output(own.sum(1) + self._variances.get(name, 0.0))
        if self._filter is not None:
            extra = None if solved.noise.extra is None else solved.noise.extra * (1 + _NUDGE) ** 2
            louder = solved.solver.solve(
                solved.table, solved.fields, solved.noise._replace(sd=solved.noise.sd * (1 + _NUDGE), extra=extra)
            )
            noise = (louder.condition(self._names, self._inputs).variance() - self.variance()) / (2 * _NUDGE)
            parts["discrepancy"] = self.variance() - noise - sum(parts.values())
        return parts
