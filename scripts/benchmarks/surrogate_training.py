"""Time one step of a modular fit: our closed-form gradient against GPyTorch's marginal likelihood.

    python scripts/benchmarks/surrogate_training.py

Both use the same ExactGP module and kernels, on the borehole's runs. tests/test_gpytorch.py shows that they agree.
"""

import sys
import timeit
from dataclasses import replace
from pathlib import Path

import gpytorch
import torch

sys.path.append(str(Path(__file__).resolve().parent.parent / "validation"))
from parts.workloads import borehole_runs
from problems import BOREHOLE

import torchkoh as koh


def milliseconds(count):
    fitted = koh.Emulator(BOREHOLE, borehole_runs(count))._fitted
    process, settled = fitted.process.train(), fitted.frozen.hyperparameters
    marginal = gpytorch.mlls.ExactMarginalLogLikelihood(process.likelihood, process)

    def through_gpytorch(own):
        with gpytorch.settings.fast_computations(False, False, False):
            return marginal(process(*process.train_inputs, hyperparameters=own), process.train_targets)

    def step(objective):
        lengths = tuple(length.clone().requires_grad_() for length in settled.lengths)
        torch.autograd.grad(objective(replace(settled, lengths=lengths)).sum(), lengths)

    objectives = (process.log_marginal, through_gpytorch)
    return [1000 * min(timeit.repeat(lambda own=own: step(own), number=1, repeat=15)) for own in objectives]


print("| runs | ours, ms | GPyTorch's, ms | ratio |\n|---|---|---|---|")
for count in (30, 200, 1000):
    ours, theirs = milliseconds(count)
    print(f"| {count:,} | {ours:.1f} | {theirs:.1f} | {theirs / ours:.1f} |")
