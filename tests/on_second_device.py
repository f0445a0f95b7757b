"""The public API on a second device with real values. test_devices.py runs this file in a process of its own."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from experiments import line, run, sloped, specimens, typical_values, with_solver
from scipy import stats
from second_device import COUNT, DEVICE
from test_devices import VARIANTS, variant
from test_memory import LOOP, springs
from test_series import CASES as SERIES
from test_series import ONE, TWO, limited, series

import torchkoh as koh
from torchkoh.arrays import as_array, as_tensor
from torchkoh.posterior.density import Density
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.structure import structure_of

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
PRIORS, X = {"a": koh.Uniform(0.5, 3), "b": koh.Uniform(0.1, 1)}, np.linspace(0.5, 3, 8)
DATA = {"x": X, "y": 1 + 0.5 * X + np.random.default_rng(0).normal(0, 0.1, 8)}
JOINT, STUDENT = koh.MultivariateNormal([1, 0.5], [[0.04, 0.01], [0.01, 0.02]]), koh.Noise(distribution="student")
MODULAR, CURVES = koh.Surrogate(fit="modular"), koh.Surrogate(outputs="basis")
GROUPS = {"experiments": specimens(3, [4, 2, 4]), "group": "id", "noise": 0.3}
ODE = koh.ODE(lambda y, b: b * y, {"y": "a"}, time="x")


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


def case(function=line, parameters=PRIORS, constraint=None, **options):
    return {"model": koh.Model(function, parameters=parameters, constraint=constraint), "experiments": DATA, **options}


CHEAP = {
    "groups A": {"model": sloped(), **GROUPS},
    "groups A in numpy": {"model": sloped(lambda x, a, b: a + b * np.sqrt(np.asarray(x))), **GROUPS},
    "groups C": {"model": sloped(constraint=lambda b: b > 0), **GROUPS, "discrepancy": True},
    "vector": case(lambda x, k: k[0] + k[1] * x, {"k": JOINT}),
    "joint prior": case(parameters={("a", "b"): JOINT}, discrepancy=True),
    "foreign priors": case(parameters={"a": stats.gamma(3), "b": torch.distributions.Gamma(2.0, 3.0)}),
    "constraint": case(constraint=lambda a, b: a > b),
    "limits": case(experiments=limited(DATA), noise=STUDENT),
    "limits and bias": case(experiments=limited(DATA), discrepancy=True),
    "logarithm": case(transform="log", discrepancy=True),
    "heavy tails and bias": case(noise=STUDENT, discrepancy=True),
    "envelope": case(discrepancy=koh.Discrepancy(envelope=lambda x: x)),
    "relative noise": case(noise=koh.Noise(relative=True)),
    "known covariance": case(noise=koh.Noise(covariance=0.01 * np.eye(8) + 0.002)),
    "autocorrelated noise": case(noise=koh.Noise(autocorrelated="x")),
    "memory": {"model": springs(), "experiments": LOOP, "discrepancy": True},
    "complex": case(lambda x, a, b: a + 1j * b * x, experiments={"x": X, "y": 1 + 0.5j * X}),
}
DEAR = {
    "groups B": {"model": sloped(), **GROUPS, "simulations": 15},
    "groups D": {"model": sloped(), **GROUPS, "simulations": 15, "surrogate": MODULAR, "discrepancy": True},
    "groups D with curves": {"model": sloped(), **GROUPS, "simulations": 15, "surrogate": CURVES, "discrepancy": True},
    "memory B": {"model": springs(), "experiments": LOOP, "simulations": 15},
    "logarithm B": case(transform="log", simulations=15, surrogate=MODULAR, noise=STUDENT),
    "two outputs": {"model": TWO, "experiments": series(8), "discrepancy": koh.Discrepancy(outputs="correlated")},
    "ODE": case(ODE),
    "long series": {"model": ONE, "experiments": series(1500), "discrepancy": True},
}
CASES = CHEAP | DEAR


def close(first, second):
    np.testing.assert_allclose(first, second, rtol=1e-5, atol=1e-6 * np.abs(second).max())


def answers(posterior):
    """The density, its gradient, and predictions of each kind at the measured rows and for a new group."""
    density, values, problem = Density(posterior), typical_values(posterior).numpy(), posterior.problem
    points = density.to_points(values)
    found = [points, density(points), *density.gradient(points), density.sample_prior(2, np.random.default_rng(0))]
    asked = [problem.points[:8], problem.locate(problem.dataset.inputs[:3])]
    for rows in asked[: 1 if problem.observation.known else 2]:
        predictor = Predictor(posterior, values, rows, "observation", problem.observation.factors[: len(rows)])
        found += [predictor.summary(), predictor.covariance(), predictor.draws(np.random.default_rng(0))]
    return found


def check_same(host):
    before = COUNT["operations"]
    for ours, expected in zip(answers(host.on(DEVICE)), answers(host), strict=True):
        assert np.isfinite(expected).all()
        close(ours, expected)
    assert COUNT["operations"] > before


@pytest.mark.parametrize("name", [*CHEAP, *map(slow, DEAR)])
def test_each_feature_gives_what_the_cpu_gives(name):
    check_same(koh.Calibration(**CASES[name], device="cpu")._posterior)


@pytest.mark.slow
@pytest.mark.parametrize("name", SERIES)
def test_each_long_series_gives_what_the_cpu_gives(name):
    model, data, options = SERIES[name]
    host = with_solver(koh.Calibration(model, data(), **options), dense_series=0, dense_sites=0)
    assert structure_of(host.problem) == "series"
    check_same(host)


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_each_process_is_fitted_there(name):
    host, device = variant(name).density(), variant(name, DEVICE).density()
    points = np.zeros((2, host.dimension))
    np.testing.assert_allclose(device(points), host(points), atol=0.5)


LAYER, ONES = torch.nn.Linear(1, 1).double().requires_grad_(False), torch.ones(8, dtype=torch.float64)
LAYER.weight.fill_(1), LAYER.bias.fill_(0)
OWN = torch.ones(1, dtype=torch.float64, device=DEVICE)
FUNCTIONS = {
    "plain": (line, DEVICE),
    "linspace": (lambda x, a, b: a + b * x * torch.linspace(0, 2, 3).mean(0, keepdim=True), "cpu"),
    "zeros": (lambda x, a, b: torch.zeros(x.shape) + a + b * x, "cpu"),
    "module": (lambda x, a, b: a + b * LAYER(x[:, None])[:, 0], "cpu"),
    "interp": (lambda x, a, b: torch.abs(a) + b * torch.as_tensor(np.interp(x, [0, 9], [0, 9])), "cpu"),
    "unbatched": (lambda x, a, b: torch.zeros(x.shape).double() + a.abs() + b * x if a > 0 else x, "cpu"),
    "own tensors": (lambda x, a, b: a + b * x * OWN, DEVICE),
    "own tensors, unbatched": (lambda x, a, b: a + b * x * OWN if a > 0 else x, DEVICE),
}


@pytest.mark.parametrize("device", [DEVICE, "auto"], ids=str)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_called_where_it_works_and_keeps_its_gradients(name, device):
    function, place = FUNCTIONS[name]
    calibration, expected = koh.Calibration(**case(function), device=device), koh.Calibration(**case()).density()
    density, points = calibration.density(), np.random.default_rng(0).normal(size=(3, 3))
    assert density.differentiable
    close(density(points), expected(points))
    close(density.gradient(points)[1], expected.gradient(points)[1])
    place = "cpu" if (name, device) == ("plain", "auto") else place
    assert calibration._posterior.simulator.caller.placement.device == str(place)


def test_a_branch_that_the_trials_missed_is_not_ruled_out():
    def late(x, a, b):
        return a + b * x + (torch.zeros(x.shape) if (a > 2.99).any() else 0)

    values = {"a": [1.0, 2.995], "b": 0.5, "noise.sd": 1.0}
    calibration = koh.Calibration(**case(late), device=DEVICE)
    close(as_array(calibration.log_likelihood(values)), as_array(koh.Calibration(**case()).log_likelihood(values)))
    calibration = koh.Calibration(**case(lambda x, a, b: late(x, a, b) * OWN), device=DEVICE)
    with pytest.raises(koh.InputError, match="mixes devices"):
        calibration.log_likelihood(values)


@pytest.mark.parametrize("simulations", [None, 10])
def test_a_function_that_mixes_devices_is_told_so(simulations):
    with pytest.raises(koh.InputError, match=r"mixes devices.*device=x\.device"):
        koh.Calibration(**case(lambda x, a, b: a + b * x * OWN + ONES[:1], simulations=simulations))


@pytest.mark.parametrize("surrogate", [True, CURVES], ids=["points", "curves"])
def test_a_function_with_its_own_tensors_makes_runs(surrogate):
    runs = koh.Calibration(
        **case(FUNCTIONS["own tensors"][0], simulations=10, surrogate=surrogate)
    )._posterior.problem.runs
    close(runs.outputs[:, 0], line(runs.inputs[:, 0], *runs.parameters.T))


def test_a_function_with_its_own_tensors_is_tried_for_memory():
    assert koh.Calibration(**case(lambda x, a, b: a + b * (x * OWN).cumsum(-1))).model.history


class Here(koh.Sampler):
    """Draws from the prior, for tests of where a run takes place."""

    def __init__(self, batched):
        self._batched = batched

    def sample(self, session):
        return koh.Draws(session.density.sample_prior(50, session.generator).reshape(2, 25, -1))


LARGE = {"experiments": series(220), "discrepancy": koh.Discrepancy(kind="scaled")}


@pytest.mark.parametrize(
    ("options", "batched", "device", "reason"),
    [
        (case(), True, "cpu", "is small"),
        (case(**LARGE), True, DEVICE, "is large"),
        (case(**LARGE), False, "cpu", "the method"),
        (case(lambda x, a, b: float(a) + float(b) * x, **LARGE), True, "cpu", "the model"),
        (case(lambda x, a, b: a + b * np.sqrt(x), experiments=series(60_000)), True, "cpu", "the model"),
        (case(**LARGE, device="cpu"), True, "cpu", "asked for"),
    ],
)
def test_auto_says_what_it_chose(options, batched, device, reason, capsys):
    result = koh.Calibration(**options).run(Here(batched))
    assert result.settings["device"] == str(result._fit.posterior.device) == str(device)
    assert reason in result.settings["device_reason"]
    assert f"computing on {device}, because {result.settings['device_reason']}." in capsys.readouterr().err


def test_auto_stays_on_the_cpu_if_the_gpu_is_full(monkeypatch):
    def full(matrix):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 MiB.")

    calibration, factorise = koh.Calibration(**case(**LARGE)), torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda own, **rest: (factorise if own.is_cpu else full)(own, **rest)
    )
    settings = run(calibration, method=Here(True)).settings
    assert settings["device"] == "cpu" and "out of memory" in settings["device_reason"]


def questions(result):
    asked = {"x": [0.6, 0.9]}
    tables = [
        result.predict(asked, "observation", draws=20),
        result.exceedance(asked, 2.0, draws=20),
        result.derive(twice=lambda a: 2 * a).drop(columns="map"),
        result.errors(),
        result.leave_one_out(),
        result.variance_shares(asked),
    ]
    return [table.select_dtypes("number").fillna(0) for table in tables]


@pytest.mark.parametrize(
    "name", ["constraint", *map(slow, ["groups C", "logarithm B", "limits and bias", "autocorrelated noise"])]
)
def test_a_stored_result_gives_the_same_answers_on_each_device(name, tmp_path):
    host, calibration = (koh.Calibration(**CASES[name], device=device) for device in ("cpu", DEVICE))
    pd.testing.assert_frame_equal(calibration.prior_predict(draws=20), host.prior_predict(draws=20), rtol=1e-2)
    result = run(calibration, method=Here(True))
    result._fit.mode = result._fit.flat[0]  # The search takes long on this device, and the whole runs make it.
    result.save(tmp_path / "result.nc")
    there, here = (koh.load(tmp_path / "result.nc", CASES[name]["model"], device=own) for own in (DEVICE, "cpu"))
    assert there.settings == here.settings == result.settings
    for ours, expected in zip(questions(there), questions(here), strict=True):
        pd.testing.assert_frame_equal(ours, expected, rtol=1e-4)


@pytest.mark.slow
def test_the_workflows_give_the_same_answers_on_each_device():
    host = koh.Calibration(**case(simulations=12, surrogate=MODULAR, discrepancy=True))
    moved, found = copy.copy(host), []
    moved._posterior = host._posterior.on(DEVICE)
    for calibration in (host, moved):
        result = run(calibration, method=Here(False))
        tables = [
            result.validate_surrogate(),
            koh.propose_runs(result, 1),
            koh.rank_experiments(result, {"x": [1, 2]}, draws=50),
            koh.sobol(calibration, samples=256),
        ]
        found.append([table.select_dtypes("number") for table in tables])
    assert result.settings["device"] == str(DEVICE)
    for ours, expected in zip(*found, strict=True):
        pd.testing.assert_frame_equal(ours, expected, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_a_function_with_its_own_tensors_makes_runs_in_a_worker():
    model = koh.Model(lambda x, a, b, own=OWN: a + b * x * own, parameters=PRIORS)
    assert list(koh.simulate(model, {"x": [1, 2], "a": [1, 1], "b": [0.5, 0.5]}, workers=1)["y"]) == [1.5, 2]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vector", "groups A"])
def test_a_whole_run_and_its_report(name):
    host, result = (run(koh.Calibration(**CASES[name], device=device), ess=400) for device in ("cpu", DEVICE))
    ours, expected = result.summary(), host.summary()
    assert ((ours["mean"] - expected["mean"]).abs() < 5 * expected["sd"] * (2 / 400) ** 0.5).all()
    assert result.converged and result.verdict().trustworthy == host.verdict().trustworthy
    if name == "vector":
        assert str(DEVICE) in result.report()


def test_the_device_refuses_what_cuda_refuses():
    there = as_tensor(X, DEVICE)
    for fault in (lambda: there + ONES, there.numpy, lambda: np.interp(there, X, X)):
        with pytest.raises((RuntimeError, TypeError)):
            fault()
