"""How often the default 95% intervals hold the truth, on fresh data in physical units.

    python scripts/validation/coverage_check.py [--sets 100] [--cases ...]

Widths are the mean width of the posterior's interval over that of the prior's.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from problems import fall_time

import torchkoh as koh

HELD_OUT = 10


def gravity(generator, speeds=(15, 60)):
    """Type C. The truth has quadratic drag, with a terminal speed in m/s that varies from set to set."""
    g, speed = generator.uniform(7.5, 11.5), np.exp(generator.uniform(*np.log(speeds)))
    h = np.r_[np.linspace(2, 60, 20), generator.uniform(2, 60, HELD_OUT)]
    t = speed / g * np.arccosh(np.exp(g * h / speed**2)) + generator.normal(0, 0.02, len(h))
    model = koh.Model(fall_time, parameters={"g": koh.Uniform(7, 12)}, outputs=["t"])
    return model, {"h": h, "t": t}, {"discrepancy": True}, {"g": g}


def production(T, L, K, alpha, gamma):
    return 1e4 * T * (L / 50) ** alpha * (K / 200) ** gamma


def cobb(generator):
    """Type B with 30 runs: labour in people, capital in machines, output in units a year."""
    priors = {"alpha": koh.Uniform(0.3, 1.6), "gamma": koh.Normal(0.35, 0.1)}
    model, count = koh.Model(production, parameters=priors, outputs=["Y"]), 20 + HELD_OUT
    truth = {name: prior.sample(1, generator)[0] for name, prior in priors.items()}
    table = dict(zip("TLK", generator.uniform((0.3, 20, 80), (1, 100, 400), (count, 3)).T, strict=True))
    table["Y"] = production(**table, **truth) + generator.normal(0, 500, count)
    return model, table, {"simulations": fresh_runs(model, table, generator)}, truth


def bar(F, E, nu):
    """Length in mm and area in mm² of a bar of 10 mm and 1 mm², under F in N, with E in MPa."""
    return 10 * (1 + F / E), (1 - F * nu / E) ** 2


def traction(generator):
    """Type D with 30 runs. The true bar stiffens or softens by up to 5% of its strain squared."""
    priors = {"E": koh.Uniform(200, 400), "nu": koh.Uniform(0, 0.5)}
    model = koh.Model(bar, parameters=priors, outputs=["length", "area"])
    truth = {name: prior.sample(1, generator)[0] for name, prior in priors.items()}
    force = np.r_[np.linspace(12.5, 250, 15), generator.uniform(12.5, 250, HELD_OUT)]
    length, area = bar(force * (1 + generator.uniform(-0.05, 0.05) * force / truth["E"]), **truth)
    table = {"F": force, "length": generator.normal(length, 0.2), "area": generator.normal(area, 0.02)}
    return model, table, {"simulations": fresh_runs(model, table, generator), "discrepancy": True}, truth


def fresh_runs(model, table, generator, count=30):
    def strata():
        return (generator.permutation(count) + generator.random(count)) / count

    runs = {name: table[name].min() + np.ptp(table[name]) * strata() for name in model.inputs}
    runs |= {name: prior.quantile(strata()) for name, prior in model.parameters.items()}
    return runs | dict(zip(model.outputs, np.reshape(model.function(**runs), (-1, count)), strict=True))


CASES = {"gravity-C": gravity, "cobb-B": cobb, "traction-D": traction}


def trial(make, seed):
    """Yield, for each parameter and for the held-out measurements, whether the interval held and its width."""
    model, table, options, truth = make(np.random.default_rng(seed))
    table = pd.DataFrame(table)
    result = koh.Calibration(model, table[:-HELD_OUT], **options).run(ess=400, seed=seed, progress=False)
    for name, value in truth.items():
        low, high = np.quantile(result.samples[name], [0.025, 0.975])
        yield (
            name,
            low < value < high,
            (high - low) / np.ptp(model.parameters[name].quantile([0.025, 0.975])),
            result.converged,
        )
    predicted = result.predict(table[-HELD_OUT:], "observation", draws=300)
    measured = table[-HELD_OUT:][list(model.outputs)].to_numpy().T.reshape(-1)
    yield (
        "held-out measurements",
        np.mean((predicted["lower"] < measured) & (measured < predicted["upper"])),
        np.nan,
        result.converged,
    )


def report(case, make, seeds):
    rows = pd.DataFrame(
        [row for seed in seeds for row in trial(make, seed)], columns=["name", "held", "width", "converged"]
    )
    for name, row in rows.groupby("name", sort=False).mean().iterrows():
        width = "" if np.isnan(row["width"]) else f"{row['width']:.2f}"
        print(f"| {case} | {name} | {row['held']:.0%} | {width} | {row['converged']:.0%} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    print("| case | quantity | coverage | width | converged |", "|---" * 5 + "|", sep="\n")
    for case in arguments.cases:
        report(case, CASES[case], range(arguments.sets))


if __name__ == "__main__":
    main()
