"""ACBICI as a black box: emcee with 16 walkers, for a fixed number of steps."""

import math
import os

import ACBICI
import numpy as np
from scipy import stats

PACKAGES = ("ACBICI", "emcee")
WALKERS = 16
STEPS = {"gravity-A": 8000, "gravity-C": 4000, "cobb-B": 4000, "traction-D": 1200}
CLASSES = {"A": "classicalCalibrator", "B": "expensiveCalibrator", "C": "discrepancyCalibrator", "D": "KOHCalibrator"}
LABELS = {
    "surrogate.length_x": r"$\beta_x$",
    "surrogate.length_theta": r"$\beta_t$",
    "surrogate.sd": r"$\lambda_x$",
    "discrepancy.length": r"$\beta_d$",
    "discrepancy.sd": r"$\lambda_d$",
}
SQUARED = "discrepancy.sd"
"""ACBICI samples this as a variance."""


class SquaredGamma(ACBICI.Gamma):
    """The prior of a variance whose root is Gamma(shape, rate). Starting guesses come from a Gamma of equal moments."""

    def __init__(self, shape, rate):
        mean, variance = stats.gengamma(shape, 0.5, scale=rate**-2).stats()
        super().__init__(alpha=mean**2 / variance, beta=mean / variance)
        self.root_shape, self.root_rate = shape, rate

    def logProbability(self, x):
        return (self.root_shape / 2 - 1) * math.log(x) - self.root_rate * math.sqrt(x) if x > 0 else -math.inf


def prior_of(name, family, first, second):
    if name == SQUARED:
        return SquaredGamma(first, second)
    keywords = {"Uniform": ("a", "b"), "Normal": ("mu", "sigma"), "Gamma": ("alpha", "beta")}[family]
    return getattr(ACBICI, family)(**dict(zip(keywords, (first, second), strict=True)))


def log_prior(case, values):
    """In ACBICI's coordinates and up to a constant, without ACBICI's help."""
    total = -math.log(values.get(SQUARED, 1))
    for name, (family, first, second) in case.priors.items():
        if family == "Normal":
            total += stats.norm.logpdf(values[name], first, second)
        elif family == "Gamma":
            total += stats.gamma.logpdf(values[name], first, scale=1 / second)
    return total


def calibrator_of(case):
    experiments = case.table("experiments")

    class Model(ACBICI.ACBICImodel):
        def __init__(self):
            self.xdim, self.ydim = case.inputs, experiments.shape[1] - case.inputs
            for name, prior in case.parameters.items():
                self.addParameter(label=name, prior=prior_of(name, *prior))

        def symbolicModel(self, x, p):
            return np.column_stack(case.function(*x.T, *p.T))

    options = {} if case.type == "A" else {"kernel": case.kernel}
    calibrator = getattr(ACBICI, CLASSES[case.type])(Model(), name="run", **options)
    calibrator.storeExperimentalData(experiments)
    if case.type in "BD":
        calibrator.storeSyntheticData(case.table("simulations"))
    for name, prior in case.hyperparameters.items():
        if name in LABELS:
            calibrator.replaceHyperparameterPrior(label=LABELS[name], prior=prior_of(name, *prior))
        else:
            calibrator.setExperimentalSTDPrior(prior_of(name, *prior))
    return calibrator


def sample(case, job):
    os.getlogin = lambda: "user"  # ACBICI calls it, and it fails without a terminal.
    np.random.seed(job.seed)  # noqa: NPY002  ACBICI draws from the global generator.
    calibrator, powers = calibrator_of(case), np.array([1 + (name == SQUARED) for name in case.priors])
    calibrator.calibrate(nsteps=50 if job.quick else STEPS[case.name], nwalkers=WALKERS)

    def examine():
        gaps = []
        for at, value in case.known_likelihoods():
            height = calibrator.logPosterior(np.array([at[name] for name in case.priors]) ** powers)
            gaps.append(np.squeeze(height) - value - log_prior(case, at))
        return {"density_gap": float(np.ptp(gaps))}  # ACBICI leaves out constants.

    by_step = np.load("run.out/samples.npy").reshape(-1, WALKERS, len(powers))
    if not (by_step[1:] == by_step[:-1]).all(-1).any():
        raise ValueError("No walker repeats a rejected step, so samples.npy is not ordered by step.")
    return by_step.swapaxes(0, 1) ** (1 / powers), examine
