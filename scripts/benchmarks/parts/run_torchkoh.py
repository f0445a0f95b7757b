"""torchkoh, with its default sampler or with emcee."""

from importlib import import_module

import numpy as np
import torch
from hard_cases import from_regression
from problems import reference_case

from parts.cases import ESS, MOST_SECONDS, RegressionCase
from parts.linear_algebra import share_of_time

PACKAGES = ("torchkoh", "torch")
SETTINGS = {"torchkoh": ("auto", 20_000), "default": ("auto", ESS), "emcee": ("emcee", ESS)}
PROFILED_ESS = 5000

# torchkoh imports these on first use, and no peer's imports are timed.
for name in ("emcee", "scipy.stats", "torchkoh.calibration", "torchkoh.posterior.discrepancy"):
    import_module(name)


def sample(case, job):
    (method, ess), limit = SETTINGS[job.peer], MOST_SECONDS if job.peer == "default" else None
    if isinstance(case, RegressionCase):
        calibration = from_regression(case.regression, job.device)
    else:
        calibration = reference_case(case.name, device=job.device)

    def run(ess):
        size = {"ess": 400, "max_seconds": 2} if job.quick else {"ess": ess, "max_seconds": limit}
        return calibration.run(method, seed=job.seed, progress=False, **size)

    def examine():
        gap = max(abs(float(calibration.log_likelihood(at)) - value) for at, value in case.known_likelihoods())
        facts = {"density_gap": gap, "own_verdict": bool(result.converged), "threads": torch.get_num_threads()}
        facts["evaluations"] = int(result.diagnostics["evaluations"])
        if job.peer == "torchkoh" and job.seed == 0:
            facts["linear_algebra"] = share_of_time(lambda: run(PROFILED_ESS))
        return facts

    result = run(ess)
    return np.stack([result.samples[name] for name in case.priors], axis=-1), examine
