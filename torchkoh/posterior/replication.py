"""Making up data from the model that the likelihood describes."""

from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.posterior.averaging import sample_gaussian
from torchkoh.posterior.basis.likelihood import BasisSolved
from torchkoh.posterior.basis.prediction import draw_residuals
from torchkoh.posterior.posterior import Posterior


def _with_drawn_runs(posterior: Posterior, values: Tensor, generator: np.random.Generator) -> Posterior:
    """A joint fit counts the runs as data, so they are drawn from the surrogate's prior too."""
    surrogate, runs = posterior.likelihood.surrogate, posterior.problem.runs
    if surrogate is None or runs is None or surrogate.frozen is not None:
        return posterior
    hyperparameters, process = surrogate.slots(values), surrogate.process
    zero = values.new_zeros((1, *runs.outputs.T.shape))
    unrelated = sample_gaussian(zero, process.run_correlation(hyperparameters), generator)
    related = unrelated if hyperparameters.relation is None else hyperparameters.relation @ unrelated
    drawn = as_array(process.centre + hyperparameters.sd[..., None] * related)[0].T
    runs = replace(runs, outputs=np.where(np.isnan(runs.outputs), np.nan, drawn))
    return posterior.with_problem(replace(posterior.problem, runs=runs))


@torch.no_grad()
def replicate(posterior: Posterior, truth: Array, generator: np.random.Generator) -> Posterior | None:
    """The same problem with data drawn at these values of the unknowns; None if the model fails there."""
    values = as_tensor(truth[None], posterior.device)
    posterior = _with_drawn_runs(posterior, values, generator)
    problem, state = posterior.problem, posterior.likelihood.state(values)
    if not state.log_density.isfinite().all():
        return None
    outputs = problem.measurements.outputs.copy()
    for block, solved in zip(posterior.likelihood.blocks, state.solved, strict=True):
        process = block.measured - solved.residuals
        if isinstance(solved, BasisSolved):
            outputs[block.places] = as_array(process + draw_residuals(solved.woodbury, generator))[0]
            continue
        if solved.projections and len(block.rows):
            parts = (state.fields[name].covariance(part, part) for name, part in solved.projections.items())
            covariance = reduce(torch.add, parts)
            zero = process.new_zeros((1, process.shape[1], covariance.shape[-1]))
            process = process + block.from_sites(sample_gaussian(zero, covariance, generator))
        degrees, shape = problem.noise.degrees, process.shape
        noise = as_tensor(
            generator.standard_normal(shape) if degrees is None else generator.standard_t(degrees, shape), values.device
        )
        if block.noise_factor is None:
            noise = noise * posterior.likelihood.row_noise(block, solved.residuals, state.noise_sd).sqrt()
        else:
            noise = (block.noise_factor[0] @ noise[..., None])[..., 0]
        outputs[block.places] = as_array(process + noise)[0]
    return posterior.with_problem(replace(problem, measurements=replace(problem.measurements, outputs=outputs)))
