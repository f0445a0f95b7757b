"""An emulator of runs at scattered points: one Gaussian process over the inputs and the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.runs import Runs
from torchkoh.data.scaling import extent
from torchkoh.errors import InputError
from torchkoh.gp.algebra import sample_gaussian
from torchkoh.gp.differences import PairwiseDifferences
from torchkoh.gp.export import FixedProcess, Observed
from torchkoh.gp.field import Sites
from torchkoh.gp.hyperparameters import Hyperparameters, HyperparameterSlots, Hyperpriors
from torchkoh.gp.inducing import through_inducing_points
from torchkoh.gp.nystrom import NystromField, find_anchors
from torchkoh.gp.surrogate import SurrogateField, SurrogateGP, Training
from torchkoh.parameters import defaults
from torchkoh.parameters.space import ParameterSpace
from torchkoh.simulators.base import Changes, Cost, Prepared, Response
from torchkoh.simulators.emulator import LeftOut, RunsEmulator, TrainingProblem, neighbour_counts
from torchkoh.simulators.fitting import fit_to_runs

_MOST_JOINT_NUMBERS = 8000
"""In the covariances of one evaluation: about 90 rows for one output, or 60 for two."""
_MOST_JOINT_HYPERPARAMETERS = 10
_STEP = 1e-3
"""That of a central difference, as a share of the parameter's range in the runs."""
_MOST_DIFFERENCES = 2**19


def _register(problem: TrainingProblem, fit: str, space: ParameterSpace) -> HyperparameterSlots:
    settings, runs, model = problem.settings, problem.runs, problem.model
    priors = Hyperpriors(settings, model.outputs, space, standardize=problem.standardize)
    default = partial(defaults.surrogate_length, dimension=len(model.inputs) + len(runs.varied))
    lengths = (
        priors.lengths("length_x", model.inputs, extent(runs.inputs), default),
        priors.lengths("length_theta", runs.varied, extent(runs.parameters), default),
    )
    sd = priors.sds(problem.spreads, defaults.surrogate_sd)
    if settings.nugget == "learned" or (settings.nugget is None and fit == "modular"):
        nugget = priors.nuggets(defaults.surrogate_nugget())
    else:
        nugget = priors.nuggets(problem.numerics.joint_nugget if settings.nugget is None else float(settings.nugget))
    slots = HyperparameterSlots(lengths, sd, nugget, priors.correlations())
    priors.check_keys()
    if slots.correlations is not None and np.isnan(runs.outputs).any():
        raise InputError(
            f"A correlated surrogate needs every output of each run, but {np.isnan(runs.outputs).any(1).sum()} runs "
            "lack some. Remove those runs, or use Surrogate(outputs='independent')."
        )
    return slots


def choose_fit(problem: TrainingProblem, sites: int) -> str:
    settings = problem.settings
    if settings.fit != "auto":
        return settings.fit
    if problem.runs.region is not None:
        return "modular"
    if settings.nugget is None and any(key.partition("[")[0] == "nugget" for key in settings.priors):
        return "modular"  # Only a modular fit has a nugget without being asked.
    slots = _register(problem, "joint", trial := ParameterSpace())
    numbers = max(len(slot.columns) for slot in slots.lengths) * (len(problem.runs.inputs) + sites) ** 2
    return "joint" if numbers <= _MOST_JOINT_NUMBERS and len(trial) <= _MOST_JOINT_HYPERPARAMETERS else "modular"


class PointEmulator(RunsEmulator):
    """The exact process, or with many runs one through inducing points.

    Args:
        sites: At how many inputs it will be wanted in every evaluation, which decides what pays.
    """

    def __init__(self, problem: TrainingProblem, space: ParameterSpace, prepared: Prepared, sites: int) -> None:
        settings, runs, device = problem.settings, problem.runs, space.device
        self.problem, self.parameters = (
            problem,
            space.slot({name: problem.model.parameters[name] for name in runs.varied}),
        )
        self.fit, self.fitted = prepared.fit or choose_fit(problem, sites), dict(prepared.fitted or {})
        self.nugget_is_error, self.frozen = self.fit == "modular" and settings.nugget is None, None
        own = space if self.fit == "joint" else ParameterSpace(device)
        self.hyperparameters = _register(problem, self.fit, own)
        if self.fit == "modular" and prepared.fitted is None:
            self.fitted = fit_to_runs(problem, self.hyperparameters, own.close())
        self.prepared, self.slots = replace(prepared, fit=self.fit, fitted=self.fitted), self.hyperparameters.all
        self.condensed = self.fit == "modular" and len(runs.outputs) > settings.inducing
        values = as_tensor([[self.fitted[name] for name in own.priors if self.fitted]], device)
        if self.condensed:
            self.process, training = through_inducing_points(
                settings.kernel,
                runs,
                problem.centre,
                self.hyperparameters(values),
                settings.inducing,
                problem.numerics.inducing_jitter,
            )
            self._freeze(training)
        else:
            self.process = SurrogateGP(settings.kernel, runs, problem.centre, device)
            if self.fit == "modular" or all(slot.fixed for slot in self.slots):
                self._freeze(self.process.train_on(self.hyperparameters(values)))
        self.rank, self.anchors = len(self.process.points), None
        if self.nugget_is_error and self.frozen is not None and self.parameters.columns.ndim == 1:
            self.anchors = find_anchors(self.process, self.frozen, sites, problem.numerics)

    def _freeze(self, training: Training) -> None:
        if not training.log_marginal.isfinite().all():
            raise InputError(
                "The covariance of the runs cannot be factorised: some runs are too alike for this kernel and these "
                "length scales. Leave Surrogate's nugget at its default, or raise it."
            )
        # A modular posterior is conditional on the runs, so their own density is no part of its likelihood.
        keep = self.fit == "joint"
        self.frozen = training if keep else replace(training, log_marginal=torch.zeros_like(training.log_marginal))

    @property
    def fitting(self) -> str:
        if self.fit == "joint":
            return "joint: its hyperparameters are sampled with the parameters"
        parts = ["modular: its hyperparameters are fitted to the runs first"]
        if self.condensed:
            parts.append(
                f"{len(self.problem.runs.outputs):,} runs are condensed to {self.rank:,} inducing points (FITC)"
            )
        if self.anchors is not None:
            parts.append(f"its variance is interpolated between {len(self.anchors.points)} parameter sets (Nyström)")
        return "; ".join(parts)

    def training(self, values: Tensor) -> Training:
        return self.frozen or self.process.train_on(self.hyperparameters(values))

    def field(self, values: Tensor) -> SurrogateField:
        given = self.process, self.training(values), self.parameters(values)
        if self.anchors is not None:
            return NystromField(*given, self.anchors)
        return SurrogateField(*given, frozen=self.frozen is not None, nugget_is_error=self.nugget_is_error)

    def respond(self, values: Tensor) -> Response:
        return Response(None, field := self.field(values), field.training.log_marginal + self._wall(values))

    def cost(self, blocks: Sequence[tuple[int, int]], trainings: int) -> Cost:
        runs, solved = self.rank, 2 * len(self.anchors.points) if self.anchors else self.rank
        matrices = 0 if self.frozen else trainings * max(len(slot.columns) for slot in self.hyperparameters.lengths)
        parts = (Cost(count * sites * runs, count * sites * runs * (solved + 2 * sites)) for sites, count in blocks)
        return sum(parts, Cost(matrices * runs**2, matrices * runs**3 / 3))

    def _mean_weights(self, training: Training, sites: Sites) -> Tensor:
        """Each run's share of the mean at each site, but for its correlation along the parameters."""
        differences = sites.leading(self.process.widths[0]).differences(self.process.run_inputs)
        return training.weights * self.process.input_kernel.between(differences, training.hyperparameters.lengths[0])

    def changes(self, rows: Tensor, nodes: Sites, measured: Tensor) -> Changes:
        """Those of its mean, whose slope is taken to be wrong by its own error over the runs' range."""
        steps = _STEP * np.diag(extent(self.problem.runs.parameters))[self.parameters.columns >= 0]
        settled, training = None, self.frozen
        if training is not None:
            settled = self._mean_weights(training, nodes), self.process.leave_one_out(training)[0].square().nanmean(-1)
        return partial(self._changes, nodes, as_tensor(np.vstack([steps, -steps]), rows.device), settled)

    def _changes(
        self, nodes: Sites, steps: Tensor, settled: tuple[Tensor, Tensor] | None, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        process, training, parameters = self.process, self.training(values), self.parameters(values)
        if settled is None:
            field = SurrogateField(process, training, parameters, frozen=False, nugget_is_error=False)
            settled = self._mean_weights(training, nodes), field.variance(field.project(nodes)).mean(-1).clamp_min(0)
        differences = PairwiseDifferences(process.run_parameters, parameters[:, None] + steps)
        above, below = process.parameter_kernel.between(differences, training.hyperparameters.lengths[1]).chunk(2, -1)
        changes = torch.einsum("borp,born->bopn", above - below, settled[0])
        return changes, (2 * _STEP) ** 2 * settled[1][..., None, None]

    def with_drawn_runs(self, values: Tensor, generator: np.random.Generator) -> Runs | None:
        if self.frozen is not None:
            return None
        own, runs = self.hyperparameters(values), self.problem.runs
        drawn = sample_gaussian(
            values.new_zeros((1, *runs.outputs.T.shape)), self.process.run_correlation(own), generator
        )
        drawn = drawn if own.task_cholesky is None else own.task_cholesky @ drawn
        outputs = as_array(self.process.centre + own.sd[..., None] * drawn)[0].T
        return replace(runs, outputs=np.where(np.isnan(runs.outputs), np.nan, outputs))

    def left_out(self, values: Tensor) -> list[LeftOut]:
        errors, variances = (as_array(part[0, ..., None]) for part in self.process.leave_one_out(self.training(values)))
        ran = ~np.isnan(self.problem.runs.outputs.T)
        return [LeftOut(errors[index, own], variances[index % len(variances), own]) for index, own in enumerate(ran)]

    def near(self, values: Tensor, output: int, inputs: Array, parameters: Array) -> tuple[Array, Array | slice]:
        runs, own = self.problem.runs, self.frozen.hyperparameters if self.frozen else self.hyperparameters(values)
        lengths = np.concatenate([as_array(length[0, output % length.shape[1]]) for length in own.lengths])
        probes = np.hstack([np.random.default_rng(0).choice(inputs, len(parameters)), parameters])
        return neighbour_counts(runs.points[~np.isnan(runs.outputs[:, output])] / lengths, probes / lengths), slice(
            None
        )

    def mean_at(self, inputs: Tensor) -> Callable[[Tensor], Tensor]:
        assert self.frozen is not None
        process, length = self.process, self.frozen.hyperparameters.lengths[1]
        weights = torch.cat([self._mean_weights(self.frozen, Sites(part)) for part in inputs.split(256)], -1)

        def mean(parameters: Tensor) -> Tensor:
            means = [
                process.parameter_kernel.between(PairwiseDifferences(part, process.run_parameters), length) @ weights
                for part in parameters.split(max(1, _MOST_DIFFERENCES // process.run_parameters.numel()))
            ]
            return torch.cat(means, 2)[0].transpose(0, 1) + process.centre

        return mean

    def marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        assert self.frozen is not None
        own, explained = self.frozen.hyperparameters, self.process.explained(self.frozen, points)
        share = (self.process.diagonal(points, own.lengths) - explained.square().sum(-2)).clamp_min(0)
        if self.nugget_is_error and own.nugget is not None:
            share = share + own.nugget[..., None]
        mean = (self.frozen.whitened.mT @ explained)[..., 0, :] + self.process.centre
        return mean[0], (share * self.process.task_kernel.variances(own.sd)[..., None]).expand_as(mean)[0]

    def shares(self, first: Tensor, second: Tensor) -> Tensor:
        """A frozen emulator's covariance in units of sd², (1, outputs, n, m)."""
        assert self.frozen is not None
        process, own = self.process, self.frozen.hyperparameters
        shares = process.correlation(first, second, own.lengths)
        shares = shares - process.explained(self.frozen, first).mT @ process.explained(self.frozen, second)
        if self.nugget_is_error and own.nugget is not None:
            shares = shares + own.nugget[..., None, None] * PairwiseDifferences(first, second).coincident
        return shares

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        assert self.frozen is not None
        own, outputs = self.frozen.hyperparameters, len(self.problem.centre)
        return self.process.across_outputs(self.shares(first, second), own, outputs)

    def _prior_covariance(self, own: Hyperparameters, first: Tensor, second: Tensor) -> Tensor:
        correlation = self.process.correlation(first, second, own.lengths)
        if self.nugget_is_error and own.nugget is not None:  # At a run, the likelihood adds it.
            is_run = PairwiseDifferences(first, self.process.points).coincident.any(1, keepdim=True)
            correlation = correlation + own.nugget[..., None, None] * (
                PairwiseDifferences(first, second).coincident & ~is_run
            )
        return self.process.across_outputs(correlation, own, len(self.problem.centre))

    def _run_noise(self, training: Training) -> Tensor:
        own, points = training.hyperparameters, self.process.points
        assert own.nugget is not None
        if self.condensed:
            correlation = training.factor @ training.factor.mT - self.process.correlation(points, points, own.lengths)
        else:
            correlation = own.nugget[..., None].expand(-1, -1, len(points)).diag_embed()
        return self.process.across_outputs(correlation, own, len(self.problem.centre))

    def _prior_mean(self, points: Tensor) -> Tensor:
        return self.process.centre[0].expand(-1, len(points))

    def fixed(self, values: Tensor) -> FixedProcess:
        training, process = self.training(values), self.process
        own, outputs = training.hyperparameters, process.train_targets
        assert own.nugget is not None
        if self.condensed:
            outputs = (process.centre + (training.factor @ training.whitened)[..., 0])[0]
        noise = (own.nugget * own.sd.square() * (not self.nugget_is_error))[0].expand(len(outputs))
        observed = Observed(process.points, outputs, partial(self._run_noise, training))
        columns = (*self.problem.model.inputs, *self.problem.runs.varied)
        return FixedProcess(columns, self._prior_mean, partial(self._prior_covariance, own), (observed,), noise)
