"""Simulation-based calibration of the default sampler for types A to D, and a control that must fail.

python scripts/validation/rank_check.py [--replications 200] [--cases ...]
"""

import argparse
import sys
import warnings
from unittest import mock

from problems import CASES, reference_case

import torchkoh as koh
from torchkoh.posterior.likelihood import Likelihood


def overconfident(power=2):
    """Count every measurement `power` times."""
    right = Likelihood.__call__

    def wrong(likelihood, values):
        log_density, failed = right(likelihood, values)
        return power * log_density, failed

    return mock.patch.object(Likelihood, "__call__", wrong)


def check(label, case, replications):
    ranks = koh.simulation_based_calibration(reference_case(case), replications, seed=0)
    summary, verdict = ranks.summary(), "passed" if ranks.passed else "failed"
    coverage = f"{summary['coverage_90'].min():.0%} to {summary['coverage_90'].max():.0%}"
    print(
        f"| {label} | {verdict} | {summary['p_value'].min():.2g} | {coverage} | {ranks.converged.sum()} |", flush=True
    )
    return ranks.passed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    print("| case | verdict | least p-value | 90% coverage | converged |", "|---" * 5 + "|", sep="\n")
    passed = [check(case, case, arguments.replications) for case in arguments.cases]
    with overconfident():
        control = check("gravity-A, likelihood squared", "gravity-A", arguments.replications)
    sys.exit(0 if all(passed) and not control else "The check did not come out as it should.")


if __name__ == "__main__":
    main()
