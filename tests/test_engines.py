"""Every engine on every kind of calibration, against quadrature of the dense Gaussian."""

import copy
from functools import cache
from itertools import product

import numpy as np
import pytest
import torch
from exact import LIMIT, errors, midpoints, quadrature
from problems import CASES, REFERENCE, errors_against_reference, reference_case
from scipy import stats
from scipy.interpolate import BarycentricInterpolator
from twins import twins

import torchkoh as koh
from torchkoh.inference.running import METHODS, run_sampler

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
LOW, HIGH, KNOWN_NOISE = 0.8, 1.6, 0.5


class Resampler(koh.Sampler):
    """A user's sampler: independence Metropolis from a Student-t fitted to the starting points."""

    def __init__(self, power=1.0):
        self.power = power

    def sample(self, session):
        starts, generator = session.starting_points(200), session.generator
        proposal = stats.multivariate_t(starts.mean(0), 2 * np.cov(starts.T), df=4, seed=generator)
        points = proposal.rvs(4000).reshape(4, 1000, -1)
        weights = self.power * session.density(points) - proposal.logpdf(points)
        for step in range(1, 1000):
            stay = weights[:, step] + generator.exponential(size=4) < weights[:, step - 1]
            points[stay, step], weights[stay, step] = points[stay, step - 1], weights[stay, step - 1]
        return koh.Draws(points)


BRIEF = {"nuts": koh.NUTS(chains=2, warm_up=15, max_draws=50), "emcee": koh.Emcee(walkers=32, ensembles=2)}
ENGINES = {name: name for name in METHODS} | {
    "nuts": koh.NUTS(chains=2, warm_up=50),
    "emcee": BRIEF["emcee"],
    "user": Resampler(),
}


@cache
def problem(kind, outputs, noise):
    return twins(
        kind,
        inputs=["x"],
        outputs=["u", "v"][:outputs],
        rows=5,
        runs=8,
        layout="constant",
        kernel="sqexp",
        nugget=1e-4,
        noise=koh.Gamma(8, 16) if noise == "inferred" else KNOWN_NOISE,
        parameters={"a": koh.Uniform(LOW, HIGH), "b": 2.5},
        surrogate={"length_x": 1.0, "length_theta": 1.5, "sd": 1.0 if outputs == 1 else 50.0},
        discrepancy={"length": 0.5, "sd": 0.4},
    )


@cache
def gaussians(kind, outputs):
    """The dense residuals and noiseless covariances along `a`, in which they are smooth, and the noisy rows."""
    nodes = (LOW + HIGH) / 2 + (HIGH - LOW) / 2 * np.cos(np.linspace(0, np.pi, 10))
    joints = [problem(kind, outputs, "inferred").dense.joint({"a": a, "noise.sd": 0.0}) for a in nodes]
    residuals = [(points["value"] - points["mean"]).to_numpy() for points, _ in joints]
    along = [BarycentricInterpolator(nodes, part, rng=0) for part in (residuals, [matrix for _, matrix in joints])]
    return *along, (joints[0][0]["role"] == "observation").to_numpy()


@cache
def answer(kind, outputs, noise):
    """The log evidence, and the mean and sd of each unknown."""
    residuals, covariances, noisy = gaussians(kind, outputs)
    axis = midpoints(LOW, HIGH, 500)
    residual, covariance = residuals(axis)[..., None], covariances(axis)

    def log_density(sd):
        matrix = covariance + np.diag(noisy * sd**2)
        squares = (residual * np.linalg.solve(matrix, residual)).sum((1, 2))
        return -0.5 * (squares + np.linalg.slogdet(2 * np.pi * matrix)[1]) - np.log(HIGH - LOW)

    if noise == "known":
        return quadrature(lambda a: log_density(KNOWN_NOISE), a=axis)
    sds = midpoints(0, 1.6, 40)
    heights = np.column_stack([log_density(sd) + stats.gamma.logpdf(sd, 8, scale=1 / 16) for sd in sds])
    return quadrature(lambda **_: heights, **{"a": axis, "noise.sd": sds})


def cases():
    """By default the slow engines take only a part."""
    quick = {"nuts": {"A1known", "C1inferred", "D2known"}, "vbmc": {"D2known"}}
    for engine, kind, outputs, noise in product(ENGINES, "ABCD", (1, 2), ("known", "inferred")):
        slow = engine in quick and f"{kind}{outputs}{noise}" not in quick[engine]
        yield pytest.param(
            engine,
            kind,
            outputs,
            noise,
            marks=[pytest.mark.slow]
            if slow
            else [pytest.mark.slow, pytest.mark.ci] * (engine in ("nuts", "vbmc") and kind != "A"),
        )


@pytest.mark.parametrize(("engine", "kind", "outputs", "noise"), list(cases()))
def test_engine_finds_the_posterior(engine, kind, outputs, noise):
    log_evidence, moments = answer(kind, outputs, noise)
    result = problem(kind, outputs, noise).calibration.run(ENGINES[engine], ess=400, seed=1, progress=False)
    assert result.type == kind and result.names == list(moments)
    assert result.converged, result.warnings
    assert errors(result, moments) < LIMIT
    assert engine == "user" or result.log_evidence == pytest.approx(log_evidence, abs=0.15)


def test_harness_catches_a_wrong_sampler():
    result = problem("C", 2, "inferred").calibration.run(Resampler(power=0.7), ess=400, seed=1, progress=False)
    assert result.converged and errors(result, answer("C", 2, "inferred")[1]) > LIMIT


@pytest.mark.parametrize("engine", ["auto", "nuts", "emcee"])
def test_harness_catches_an_ignored_output(engine):
    result = problem("A", 1, "known").calibration.run(BRIEF.get(engine, engine), ess=400, seed=1, progress=False)
    assert errors(result, answer("A", 2, "known")[1]) > LIMIT


def reference_cases():
    for pair in [*product(["nuts", "emcee"], CASES), ("vbmc", "gravity-A")]:
        yield pytest.param(*pair, marks=[pytest.mark.ci] * (pair in {("nuts", "gravity-C"), ("vbmc", "gravity-A")}))


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "case"), list(reference_cases()))
def test_reference_cases(engine, case):
    result = reference_case(case).run(engine, ess=400, seed=0, progress=False)
    assert result.converged, result.warnings
    moments = {name: (known["mean"], known["sd"]) for name, known in REFERENCE[case]["posterior"].items()}
    assert errors(result, moments) < LIMIT
    worst_mean, _, evidence = errors_against_reference(case, result)
    assert worst_mean < 0.2 and evidence < 0.15


def global_state():
    import pyro

    flags = torch.distributions.Distribution._validate_args, pyro.distributions.is_validation_enabled()
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), flags  # noqa: NPY002


@pytest.mark.parametrize(
    "sampler", [koh.NUTS(chains=2, warm_up=10, max_draws=30), koh.Emcee(walkers=8, steps=40, thinning=3)], ids=type
)
def test_a_run_resumes_exactly_and_leaves_global_state_alone(sampler, monkeypatch):
    posterior, saved = problem("A", 1, "inferred").calibration._posterior, []
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    session, before = koh.Session(posterior, 400, 0), global_state()
    session._save = lambda now: saved.append(copy.deepcopy((now._states, now.generator.bit_generator.state)))
    whole = run_sampler(session, sampler)
    assert global_state() == before
    own = [pair for pair in saved if pair[0].keys() & {"nuts", "emcee"}]
    for states, generator in (own[0], own[-1]):
        resumed = koh.Session(posterior, 400, 99)
        resumed._states, resumed.generator.bit_generator.state = states, generator
        fit = run_sampler(resumed, sampler)
        assert np.array_equal(fit.values, whole.values) and fit.log_evidence == whole.log_evidence


@pytest.mark.parametrize("engine", BRIEF)
def test_an_interrupted_run_keeps_its_draws(engine):
    def interrupt(update):
        if update.stage == "sampling":
            assert {"log_density", "acceptance"} <= update.figures.keys()
            raise KeyboardInterrupt

    session = koh.Session(problem("A", 1, "known").calibration._posterior, 400, 0, observers=[interrupt])
    fit = run_sampler(session, BRIEF[engine])
    assert not fit.converged and "interrupted" in fit.warnings[0]
    assert len(fit.values) == 2 and "acceptance" in fit.statistics


def two_modes():
    """Modes at -1 and 1, with masses 0.12 and 0.88."""
    model = koh.Model(lambda x, a: a**2 * x, parameters={"a": koh.Normal(1, 1)})
    return koh.Calibration(model, {"x": [1.0, 2.0], "y": [1.0, 2.0]}, noise=0.05)


def test_nuts_reports_modes_that_it_cannot_weigh():
    for seed in range(2):
        result = two_modes().run(BRIEF["nuts"], seed=seed, progress=False)
        assert not result.converged and "separated modes" in result.warnings[0]


def test_emcee_weighs_modes_or_reports_them(monkeypatch):
    from emcee.moves import StretchMove

    result = two_modes().run("emcee", seed=0, progress=False)
    assert result.converged and (result.samples["a"] < 0).mean() == pytest.approx(1 / (1 + np.e**2), abs=0.02)
    starts = koh.Session.starting_points
    monkeypatch.setattr(koh.Session, "starting_points", lambda self, n: np.sort(starts(self, 2 * n), 0)[n // 2 :][:n])
    result = two_modes().run(koh.Emcee(moves=StretchMove(), walkers=16, steps=100), seed=0, progress=False)
    assert not result.converged and "separated modes" in result.warnings[0]


class Returning(koh.Sampler):
    def __init__(self, returned):
        self.returned = returned

    def sample(self, session):
        return self.returned


NORMAL = np.random.default_rng(0).normal(size=(4, 1000, 1))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Returning(NORMAL), "must return Draws"),
        (Returning(koh.Draws(NORMAL[0])), r"got shape \(1000, 1\)"),
        (Returning(koh.Draws([NORMAL[0], NORMAL[1, 1:]])), "chains of one length"),
        (Returning(koh.Draws(NORMAL * np.nan)), "NaN"),
        (Returning(koh.Draws(NORMAL, NORMAL)), "log_density must have shape"),
        (Returning(koh.Draws(NORMAL, problems="stuck")), "list of strings"),
        (Returning(koh.Draws(NORMAL, statistics=[1])), "must be a dict"),
        (Returning(koh.Draws(NORMAL, log_evidence=[1, 2])), "one number"),
        (koh.NUTS, r"Write NUTS\(\)"),
        ("emce", "Did you mean 'emcee'"),
    ],
)
def test_a_misbehaving_sampler_is_explained(method, message):
    with pytest.raises(koh.InputError, match=message):
        problem("A", 1, "known").calibration.run(method, progress=False)


@pytest.mark.parametrize(("points", "message"), [(NORMAL[:1], "One chain"), (NORMAL[[0, 0]], "copies")])
def test_convergence_needs_independent_chains(points, message):
    result = problem("A", 1, "known").calibration.run(Returning(koh.Draws(points)), ess=400, progress=False)
    assert not result.converged and message in result.warnings[0]
