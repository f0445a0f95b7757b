"""Scripts written for ACBICI run, and keep its posterior and its files."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import torchkoh as koh
from torchkoh import acbici
from torchkoh.acbici.model import RowwiseFunction
from torchkoh.acbici.sampling import plan_run
from torchkoh.acbici.unknowns import Root

X = np.linspace(0.5, 3, 7)
NOISE = np.random.default_rng(0).normal(0, 0.05, (7, 2))
DESIGN = np.random.default_rng(1).uniform([0.4, 0.5], [3.1, 2], (12, 2))
DESIGN[:2] = [[0.4, 0.5], [3.1, 2]]


class Spring(acbici.ACBICImodel):
    def __init__(self, ydim=1):
        self.xdim, self.ydim = 1, ydim
        self.addParameter(label="$k$", prior=acbici.Uniform(a=0.5, b=2))

    def symbolicModel(self, x, p):
        return np.column_stack([x[:, 0] / p[:, 0], np.cos(x[:, 0] * p[:, 0])][: self.ydim])


def measured(ydim=1):
    return np.column_stack([X, Spring(ydim).symbolicModel(X[:, None], np.full((7, 1), 1.2)) + NOISE[:, :ydim]])


def runs(ydim=1):
    return np.hstack([DESIGN, Spring(ydim).symbolicModel(DESIGN[:, :1], DESIGN[:, 1:])])


def loaded(kind=acbici.classicalCalibrator, ydim=1, **options):
    calibrator = kind(Spring(ydim), **options)
    calibrator.storeExperimentalData(measured(ydim))
    return calibrator


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


SCRIPT = """
from torchkoh.acbici import *

class Stretch(ACBICImodel):
    def __init__(self):
        self.xdim = 1
        self.addParameter(label=r'$k$', prior=Uniform(a=0.5, b=2.0))

    def symbolicModel(self, x, p):
        x, p = to_column_vector(x), to_column_vector(p)
        return to_column_vector(x[:, 0] / p[:, 0])

calibrator = classicalCalibrator(Stretch(), name="spring")
calibrator.setExperimentalSTDValue(0.05)
calibrator.storeExperimentalData(np.loadtxt("spring.dat"))
calibrator.calibrate(nsteps=1000, burn=0.25, thin=2, nwalkers=10, seed=0)
calibrator.plot(trace=False, corner=False, prerror=False, prior=False, onscreen=False)
calibrator.printReport()
calibrator.identifiabilityAnalysis()
"""


def test_a_script_gives_the_exact_posterior_and_its_files(tmp_path):
    np.savetxt("spring.dat", measured())
    exec(SCRIPT, {})
    files = {path.name for path in (tmp_path / "spring.out").iterdir()}
    assert files == {"samples.npy", "acbici.log", "fit.png", "report.txt", "identifiability.log"}
    draws, grid = np.load("spring.out/samples.npy"), np.linspace(1, 1.4, 2001)
    weights = stats.norm.pdf(measured()[:, 1], X / grid[:, None], 0.05).prod(1)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert draws.shape == (3750, 1)
    assert abs(draws.mean() - mean) < 0.1 * sd
    assert draws.std() == pytest.approx(sd, rel=0.08)


def test_lambda_d_is_written_as_a_variance():
    calibrator = loaded(acbici.discrepancyCalibrator)
    calibrator.replaceHyperparameterPrior(label=r"$\lambda_d$", prior=acbici.Uniform(a=0.04, b=0.041))
    calibrator.calibrate(nsteps=500, seed=0)
    draws = np.load("acbiciC.out/samples.npy")
    assert calibrator.getAllLabels() == ["$k$", r"$\beta_d$", r"$\lambda_d$", r"$\sigma$"]
    assert draws.shape == (6400, 4)
    assert 0.04 <= draws[:, 2].min() < draws[:, 2].max() <= 0.041


def test_non_convergence_reaches_the_user_and_the_log(tmp_path):
    with pytest.warns(koh.CalibrationWarning):
        loaded().calibrate(method="emcee", nsteps=10, seed=0)
    log = (tmp_path / "acbiciA.out" / "acbici.log").read_text()
    assert "did NOT converge" in log and "Warning: " in log
    assert np.load("acbiciA.out/samples.npy").shape == (128, 2)


@pytest.mark.parametrize("ydim", [1, 2])
def test_type_d_is_the_papers_joint_gaussian_under_acbicis_priors(ydim):
    calibrator = loaded(acbici.KOHCalibrator, ydim)
    calibrator.storeSyntheticData(runs(ydim))
    k, beta_x, beta_t, lambda_x, beta_d, lambda_d, sigma = row = [1.1, 0.6, 0.3, 1.3, 0.7, 0.2, 0.1]

    def kernel(values, length):
        r = cdist(values[:, None], values[:, None]) / length
        return np.exp(-(r**2) / 2) if ydim == 1 else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)

    covariance = lambda_x**2 * kernel(np.r_[X, DESIGN[:, 0]], beta_x) * kernel(np.r_[[k] * 7, DESIGN[:, 1]], beta_t)
    covariance[:7, :7] += lambda_d * kernel(X, beta_d) + sigma**2 * np.eye(7)
    y = measured(ydim)[:, 1:]
    likelihood = stats.multivariate_normal(cov=covariance).logpdf(np.vstack([y, runs(ydim)[:, 2:]]).T).sum()
    d_x = pdist([(x, task) for x in X for task in range(ydim)]).mean()
    d_t = pdist(np.repeat(DESIGN[:, 1:], ydim, axis=0)).mean()
    prior = stats.gamma.logpdf(row[1:6], 5, scale=np.array([d_x, d_t, y.std(), d_t, y.std()]) / 5).sum()
    prior += stats.gamma.logpdf(sigma, np.abs(y).mean(), scale=0.1) - np.log(1.5)
    assert calibrator.logPosterior(row) == pytest.approx(likelihood + prior, abs=1e-3)


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (acbici.Uniform(a=1, b=4), stats.uniform(1, 3)),
        (acbici.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (acbici.Cauchy(mu=1, sigma=2), stats.cauchy(1, 2)),
        (acbici.Gamma(alpha=3, beta=2), stats.gamma(3, scale=0.5)),
        (acbici.Weibull(l=3, k=2), stats.weibull_min(2, scale=3)),
        *((acbici.HalfNormal(mu=mu, sigma=2), stats.halfnorm(mu, 2)) for mu in (0, 1)),
        *((acbici.HalfCauchy(mu=mu, sigma=2), stats.halfcauchy(mu, 2)) for mu in (0, 1)),
    ],
)
def test_priors_and_their_square_roots(prior, reference):
    values, root = np.array([0.5, 1.5, 3.0]), Root(prior, 2)
    np.testing.assert_allclose(prior.log_prob(values), reference.logpdf(values))
    expected = reference.logpdf(values**2) + np.log(2 * values) - reference.logsf(0)
    np.testing.assert_allclose(root.log_prob(values), expected, atol=1e-12)
    np.testing.assert_allclose(root.cdf(root.quantile([0.1, 0.8])), [0.1, 0.8])


@pytest.mark.parametrize(
    ("method", "stacks"),
    [
        (lambda x, p: x[:, 0] * p[:, 0], True),
        (lambda x, p: x[:, 0] * p[0, 0], False),
        (lambda x, p: np.cumsum(x[:, 0] * p[:, 0]), False),
        (lambda x, p: X * p[:, 0], False),
        (lambda x, p: x[:, 0] * p[:, 0] * (2 if p[0, 0] > 0.99 else 1), False),
        (lambda x, p: x[:, 0] * p[:, 0] * (np.nan if (p > 0.99).any() else 1), False),
    ],
)
def test_sets_are_stacked_only_while_that_is_right(method, stacks):
    function, sets = RowwiseFunction(method, ["x"], ["k"], 1), np.linspace(0, 0.9, 50)[:, None]
    for odd in (0.5, 1.0):
        sets[17] = odd
        np.testing.assert_array_equal(function(x=X, k=sets)[0], [method(X[:, None], np.tile(k, (7, 1))) for k in sets])
    assert function.stacks == stacks


@pytest.mark.parametrize("ydim", [1, 2])
def test_generated_runs_span_the_inputs_and_the_priors(ydim):
    loaded(acbici.expensiveCalibrator, ydim).generateSyntheticData(npoints=20)
    made = np.loadtxt("acbiciB.out/synthetic.dat")
    np.testing.assert_allclose(made[:, 2:], Spring(ydim).symbolicModel(made[:, :1], made[:, 1:2]))
    strata = (20 * (made[:, :2] - [0.5, 0.53]) / [2.5, 1.44]).astype(int)
    assert (np.sort(strata, axis=0) == np.arange(20)[:, None]).all()


@pytest.mark.parametrize(("steps", "burn", "thin", "kept"), [(11, 0.3, 1, 7), (10, 0.7, 1, 3), (50, 0.2, 3, 13)])
def test_rows_are_counted_as_in_acbici(steps, burn, thin, kept):
    assert plan_run("mcmc", steps, burn, thin, 20).rows == 20 * kept


def test_what_is_ignored_or_cut_is_warned_of(tmp_path):
    calibrator = loaded(ydim=2, kernel="expo")
    calibrator.storeSyntheticData(runs(2))
    calibrator.setExperimentalSTDPrior(acbici.Normal(mu=0.05, sigma=0.1))
    with pytest.warns(koh.CalibrationWarning) as caught:
        calibrator.calibrate(nsteps=100, seed=0)
    for text in ("is ignored", "are not used", "is cut off"):
        assert any(text in str(warning.message) for warning in caught)
        assert text in (tmp_path / "acbiciA.out" / "acbici.log").read_text()


class WrongShape(Spring):
    def symbolicModel(self, x, p):
        return x / p[:, 0]


class RunsOnly(Spring):
    symbolicModel = acbici.ACBICImodel.symbolicModel


def calibrate(model, data, kind=acbici.classicalCalibrator):
    calibrator = kind(model)
    calibrator.storeExperimentalData(data)
    calibrator.calibrate()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: acbici.classicalCalibrator(Spring), "instance"),
        (lambda: acbici.classicalCalibrator(Spring()).calibrate(), "storeExperimentalData"),
        (lambda: acbici.KOHCalibrator(Spring(), kernel="rbf"), "kernel"),
        (lambda: Spring().addParameter(label="$k$", prior=acbici.Normal(mu=0, sigma=1)), "no other parameter"),
        (lambda: loaded().storeExperimentalData(measured(2)), "3 column"),
        (lambda: loaded().plot(), "calibrate"),
        (lambda: loaded().calibrate(burn=200), "share"),
        (lambda: loaded().calibrate(method="vmbc"), "Did you mean 'vbmc'"),
        (lambda: loaded().setExperimentalSTDValue(0), "above zero"),
        (lambda: loaded().setExperimentalSTDPrior(acbici.Uniform(a=-2, b=-1)), "below zero"),
        (lambda: loaded(acbici.KOHCalibrator).replaceHyperparameterPrior(label="beta_x", prior=None), "Did you mean"),
        (lambda: calibrate(WrongShape(), measured()), r"shape \(7, 7\)"),
        (lambda: calibrate(RunsOnly(), measured()), "no symbolicModel"),
        (lambda: calibrate(RunsOnly(), measured(), acbici.KOHCalibrator), "storeSyntheticData"),
        (lambda: calibrate(Spring(), measured() * 1e-6), "setExperimentalSTDPrior"),
        (lambda: calibrate(Spring(), measured()[:1], acbici.discrepancyCalibrator), "replaceHyperparameterPrior"),
    ],
)
def test_bad_input_names_its_remedy(action, message):
    with pytest.raises(koh.InputError, match=message):
        action()


def test_a_named_index_is_no_column():
    calibrator = loaded()
    calibrator.storeExperimentalData(pd.DataFrame(measured(), columns=["x", "y"]).rename_axis("run"))
    assert calibrator.logPosterior([1.1, 0.1]) == loaded().logPosterior([1.1, 0.1])


def test_the_device_reaches_the_calibration(monkeypatch):
    with pytest.raises(koh.InputError, match="abacus"):
        loaded(device="abacus")
    stated = []
    monkeypatch.setattr(
        "torchkoh.acbici.calibrators.Calibration",
        lambda *tables, **settings: stated.append(settings["device"]) or koh.Calibration(*tables, **settings),
    )
    loaded(device="cpu").logPosterior([1.1, 0.1])
    assert stated == ["cpu"]
