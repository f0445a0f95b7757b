"""Compare an engine with the reference posteriors, over several seeds.

python scripts/validation/accuracy.py [--method auto] [--ess 10000] [--seeds 10]
"""

import argparse
import sys
import warnings

import numpy as np
from problems import CASES, errors_against_reference, reference_case

import torchkoh as koh

MEAN_LIMITS = {"auto": 0.1, "nuts": 0.2, "emcee": 0.2, "vbmc": 0.3}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--method", choices=MEAN_LIMITS, default="auto")
    parser.add_argument("--ess", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    arguments, wrong = parser.parse_args(), 0
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    print(
        "| case | converged | worst mean (sd) | worst sd | worst log evidence | median seconds |",
        "|---" * 6 + "|",
        sep="\n",
    )
    for case in arguments.cases:
        calibration = reference_case(case)
        results = [
            calibration.run(arguments.method, ess=arguments.ess, seed=seed, progress=False)
            for seed in range(arguments.seeds)
        ]
        errors = np.array([errors_against_reference(case, result) for result in results])
        converged, (mean, sd, evidence) = np.array([result.converged for result in results]), errors.max(0)
        seconds = np.median([result.diagnostics["seconds"] for result in results])
        print(
            f"| {case} | {converged.sum()} of {len(results)} | {mean:.3f} | {sd:.1%} |",
            f"{evidence:.3f} | {seconds:.1f} |",
            flush=True,
        )
        wrong += (converged & (errors[:, 0] > MEAN_LIMITS[arguments.method])).sum()
        wrong += arguments.method == "auto" and not (converged.all() and sd < 0.1 and evidence < 0.2)
    sys.exit("Some runs miss the reference." if wrong else 0)


if __name__ == "__main__":
    main()
