"""Making up data from the model that the likelihood describes."""

from dataclasses import replace

import numpy as np
import torch

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.posterior.posterior import Posterior


@torch.no_grad()
def replicate(posterior: Posterior, truth: Array, generator: np.random.Generator) -> Posterior | None:
    """The same problem with data drawn at these values of the unknowns; None if the model fails there."""
    values = as_tensor(truth[None], posterior.device)
    if (runs := posterior.simulator.with_drawn_runs(values, generator)) is not None:
        posterior = posterior.with_problem(replace(posterior.problem, runs=runs))
    problem, state = posterior.problem, posterior.likelihood.state(values)
    if not state.log_density.isfinite().all():
        return None
    dataset, observation, process = problem.dataset, problem.observation, np.zeros_like(problem.dataset.outputs.T)
    for solver, solution in zip(posterior.likelihood.solvers, state.solutions, strict=True):
        layout = solver.layout
        process[layout.places] = as_array(layout.measured - solution.residuals + solution.draw_fields(generator))[0]
    signal, fixed = as_tensor(process[None]), as_tensor(posterior.noise_scales(truth[None]).T[None])
    drawn = as_array(signal + observation.sample(observation.scales(fixed, signal), dataset, generator))[0]
    dataset = replace(dataset, outputs=np.where(dataset.present, drawn, np.nan).T)
    return posterior.with_problem(replace(problem, dataset=dataset))
