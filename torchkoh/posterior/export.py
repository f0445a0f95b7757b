"""The surrogate and the discrepancy of a calibration as GPyTorch models, at one value of the unknowns."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchkoh.arrays import Array, as_tensor
from torchkoh.errors import InputError
from torchkoh.gp.export import FixedGP, FixedProcess, Observed
from torchkoh.gp.field import Field, Sites
from torchkoh.posterior.posterior import Posterior


def _covariance(field: Field, outputs: int, first: Tensor, second: Tensor) -> Tensor:
    here = field.project(Sites.stacked(first, outputs))
    there = here if second is first else field.project(Sites.stacked(second, outputs))
    return field.covariance(here, there).reshape(outputs, len(first), outputs, len(second))


def _zero(outputs: int, points: Tensor) -> Tensor:
    return points.new_zeros((outputs, len(points)))


@torch.no_grad()
def export(posterior: Posterior, point: Array, component: str) -> FixedGP:
    """Each is conditioned on the measurements, whose error is then the noise plus the other process."""
    problem, values, emulator = posterior.problem, as_tensor(point[None], posterior.device), posterior.emulator
    if problem.dataset.sides is not None or (component == "surrogate" and problem.by_row):
        cause = "censored measurements" if problem.dataset.sides is not None else "a model with memory"
        raise InputError(
            f"With {cause}, the {component} is no ordinary Gaussian process. Use predict or predict_draws."
        )
    state, outputs = posterior.likelihood.state(values), len(problem.model.outputs)
    inputs, measured = (as_tensor(part, values.device) for part in (problem.points, problem.dataset.outputs.T))
    scales = as_tensor(posterior.noise_scales(point[None]).T[None], values.device)
    observation, each = problem.observation, scales
    if state.noise.multipliers is not None:
        observation, each = replace(observation, family="normal"), scales * state.noise.multipliers.sqrt()
    noise = observation.joint_covariance(each, problem.dataset, posterior.drift(values, inputs)).reshape(
        2 * measured.shape
    )
    if (other := state.fields.get("discrepancy" if component == "surrogate" else "model")) is not None:
        noise = noise + _covariance(other, outputs, inputs, inputs)
    noise = noise * (~measured.isnan())[..., None, None] * ~measured.isnan()
    if component == "surrogate" and emulator is not None:
        process, parameters = emulator.fixed(values), emulator.parameters(values)
        parameters = parameters[0, Sites(inputs).groups] if parameters.ndim == 3 else parameters.expand(len(inputs), -1)
        observed = Observed(torch.cat([inputs[:, : len(problem.model.inputs)], parameters], 1), measured, noise.clone)
        return FixedGP(process._replace(observed=(*process.observed, observed)))
    mean = state.table if other is None else other.project(Sites(inputs)).mean
    assert mean is not None
    covariance = partial(_covariance, state.fields["discrepancy"], outputs)
    observed, variances = (
        Observed(inputs[:, : len(problem.discrepancy_inputs)], measured - mean[0], noise.clone),
        scales[0].square().median(1).values,
    )
    return FixedGP(
        FixedProcess(problem.discrepancy_inputs, partial(_zero, outputs), covariance, (observed,), variances)
    )
