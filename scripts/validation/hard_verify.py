"""Check the exact answers of hard_cases.py against each calibration's own density, without any sampler.

    python scripts/validation/hard_verify.py [--cases CASE ...] [--draws 4000]

Nearly exact draws are weighted by `log_posterior`. If the answer describes the calibration, the weights are nearly
equal, their mean is the evidence, and the weighted draws give its moments and probabilities.
"""

import argparse
import sys

import numpy as np
from hard_cases import CASES
from scipy.special import logsumexp


def verify(case, count):
    """The weights' efficiency, the error of the log evidence, and the worst other error in standard errors."""
    points, log_density = case.draw(np.random.default_rng(0), count)
    samples = dict(zip(case.calibration.names, points.T.copy(), strict=True))
    logs = case.calibration.log_posterior(samples).detach().numpy() - log_density
    weights = np.exp(logs - logsumexp(logs))
    claims = [(samples[name], mean) for name, mean in case.means.items()]
    claims += [((samples[name] - case.means[name]) ** 2, sd**2) for name, sd in case.sds.items()]
    claims += [(test(samples), probability) for test, probability in case.probabilities.values()]
    worst = max(
        abs(weights @ (values - known)) / np.linalg.norm(weights * (values - known)) for values, known in claims
    )
    return 1 / (count * weights @ weights), logsumexp(logs) - np.log(count) - case.log_evidence, worst


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    parser.add_argument("--draws", type=int, default=4000)
    arguments, failed = parser.parse_args(), []
    print("| case | efficiency | log evidence | worst standard errors |", "|---" * 4 + "|", sep="\n")
    for name in arguments.cases:
        efficiency, evidence, worst = verify(CASES[name](), arguments.draws)
        print(f"| {name} | {efficiency:.3f} | {evidence:+.4f} | {worst:.1f} |", flush=True)
        allowed = 1e-3 + 4.5 * np.sqrt(abs(1 / efficiency - 1) / arguments.draws)
        if not (efficiency > 0.8 and abs(evidence) < allowed and worst < 4.5):
            failed.append(name)
    sys.exit(f"These answers do not match their calibrations: {', '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
