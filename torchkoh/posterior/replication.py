"""Making up data from the model that the likelihood describes."""

from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.posterior.averaging import sample_gaussian
from torchkoh.posterior.posterior import Posterior


def _with_drawn_runs(posterior: Posterior, values: Tensor, generator: np.random.Generator) -> Posterior:
    """A joint fit counts the runs as data, so they are drawn from the surrogate's prior too."""
    surrogate, runs = posterior.likelihood.surrogate, posterior.problem.runs
    if surrogate is None or runs is None or surrogate.frozen is not None:
        return posterior
    hyperparameters, process = surrogate.slots(values), surrogate.process
    covariance = process.run_correlation(hyperparameters) * process.task_kernel.variances(hyperparameters.sd)
    drawn = as_array(sample_gaussian(process.centre.expand(-1, -1, len(runs.outputs)), covariance, generator))[0].T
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
        if solved.projections and len(block.rows):
            parts = (state.fields[name].covariance(part, part) for name, part in solved.projections.items())
            zero = process.new_zeros((1, len(block.outputs), len(block.sites.inputs)))
            process = process + block.from_sites(sample_gaussian(zero, reduce(torch.add, parts), generator))
        outputs[np.ix_(block.rows, block.outputs)] = as_array(process)[0].T
    outputs += as_array(state.noise_sd) * problem.noise.factors * generator.standard_normal(outputs.shape)
    return posterior.with_problem(replace(problem, measurements=replace(problem.measurements, outputs=outputs)))
