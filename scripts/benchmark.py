"""Measure the smallest bulk ESS over the wall time of a whole run, on the four reference cases."""

import argparse
import time

import numpy as np
from problems import CASES, errors_against_reference, reference_case

ACBICI_RATES = dict(zip(CASES, (280, 63, 33, 2.6), strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--ess", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    for case in CASES:
        calibration, rates = reference_case(case), []
        for seed in range(arguments.seeds):
            started = time.perf_counter()
            result = calibration.run(arguments.method, ess=arguments.ess, seed=seed, progress=False)
            seconds = time.perf_counter() - started
            counts = result.converged and errors_against_reference(case, result)[0] < 0.2
            rates.append(counts * result.summary()["ess_bulk"].min() / seconds)
        print(f"{case}: {np.median(rates):,.0f} ESS/s, {np.median(rates) / ACBICI_RATES[case]:.0f} times ACBICI's rate")


if __name__ == "__main__":
    main()
