"""One run of one peer, in a process of its own: `python -m parts.worker JOB`, where JOB is JSON.

A peer's module has `PACKAGES`, whose versions are recorded, and `sample(case, job)`. That returns draws of shape
(chain, draw, unknowns) in the order of `case.priors`, and a function that gives further facts once the clock has
stopped, among them `density_gap`, any `evaluations` and, if the draws are resampled from weighted ones,
`weighted_ess`. The worker writes draws.npy and facts.json in the current directory.
"""

import json
import sys
import time
from importlib import import_module, metadata
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from parts.cases import CASES
from parts.memory import peak_gigabytes
from parts.peers import PEERS


def main():
    job = SimpleNamespace(**json.loads(sys.argv[1]))
    module = import_module(f"parts.{PEERS[job.peer].module}")
    started = time.perf_counter()
    draws, examine = module.sample(CASES[job.case], job)
    facts = {"seconds": time.perf_counter() - started, "gigabytes": peak_gigabytes(), **examine()}
    facts["versions"] = {package: metadata.version(package) for package in module.PACKAGES}
    np.save("draws.npy", draws)
    Path("facts.json").write_text(json.dumps(facts))


if __name__ == "__main__":
    main()
