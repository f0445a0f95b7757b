"""The reference problems, shared by the tests and the scripts. Their data and answers are in examples/data."""

import json
from pathlib import Path

import torchkoh as koh

DATA = Path(__file__).resolve().parents[2] / "examples" / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())
CASES = ("gravity-A", "gravity-C", "cobb-B", "traction-D")


def fall_time(h, g):
    return (2 * h / g) ** 0.5


def production(T, L, K, alpha, gamma):
    return T * L**alpha * K**gamma


def traction(F, E, nu):
    return 1 + F / E, (1 - F * nu / E) ** 2


GRAVITY = koh.Model(fall_time, parameters={"g": koh.Uniform(7, 12)}, outputs=["t"])
COBB = koh.Model(production, parameters={"alpha": koh.Uniform(0.3, 1.6), "gamma": koh.Normal(0.35, 0.1)}, outputs=["Y"])
TRACTION = koh.Model(
    traction, parameters={"E": koh.Uniform(0.8, 1.6), "nu": koh.Uniform(0, 0.5)}, outputs=["length", "area"]
)
BOREHOLE = koh.Model(
    parameters={"Kw": koh.Uniform(9855, 12045), "Tu": koh.Uniform(63070, 115600), "Tl": koh.Uniform(63.1, 116)},
    outputs=["flow"],
)


def reference_case(case, kernel=None, **options):
    """One of the four cases in the paper's exact model."""
    name, kind = case.split("-")
    model = {"gravity": GRAVITY, "cobb": COBB, "traction": TRACTION}[name]
    paper = {"kernel": kernel or ("matern32" if kind == "D" else "sqexp"), "ard": False, "outputs": "shared"}
    if kind in "BD":
        priors = {"length_x": koh.Gamma(5, 5), "length_theta": koh.Gamma(5, 5), "sd": koh.Gamma(5, 10)}
        options["surrogate"] = koh.Surrogate(**paper, fit="joint", nugget=0, priors=priors)
        options["simulations"] = DATA / name / "simulations.csv"
    if kind in "CD":
        length, sd = (koh.Gamma(5, 0.25), koh.Gamma(4, 14)) if kind == "C" else (koh.Gamma(5, 10), koh.Gamma(2, 20))
        options["discrepancy"] = koh.Discrepancy(**paper, priors={"length": length, "sd": sd})
    noise = koh.Gamma(2, 2 if kind == "B" else 20)
    return koh.Calibration(model, DATA / name / "experiments.csv", noise=noise, standardize=False, **options)


def errors_against_reference(case, result):
    """The largest error of a mean in reference sds, the largest relative error of an sd, and that of the evidence."""
    posterior, samples = REFERENCE[case]["posterior"], result.samples
    means = [abs(samples[name].mean() - known["mean"]) / known["sd"] for name, known in posterior.items()]
    sds = [abs(samples[name].std() / known["sd"] - 1) for name, known in posterior.items()]
    evidence = (
        float("nan") if result.log_evidence is None else abs(result.log_evidence - REFERENCE[case]["log_evidence"])
    )
    return max(means), max(sds), evidence
