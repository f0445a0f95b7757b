"""Rounds of runs against the exact posterior, what an emulator chooses, and what the verdict says of it."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from experiments import run
from scipy import stats
from test_memory import INFLOW, noisy, tank

import torchkoh as koh
from torchkoh.app.command_line import main
from torchkoh.data.region import cover

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
U, X, BASIS = koh.Uniform, np.linspace(0.05, 1, 12), koh.Surrogate(outputs="basis")
RATE = koh.Model(lambda x, a, b: np.exp(a - b / (1 + x)), parameters={"a": U(5, 15), "b": U(5, 20)}, history=False)


def adapt(calibration, **options):
    with ThreadPoolExecutor(1) as executor:
        return koh.calibrate_adaptively(calibration, ess=400, executor=executor, progress=False, **options)


def test_each_cluster_gets_an_ellipsoid():
    generator = np.random.default_rng(0)
    points = np.vstack([generator.normal(centre, 0.01, (count, 2)) for centre, count in ((0, 500), (1, 100), (2, 2))])
    region = cover(("a", "b"), points, np.ones(2))
    assert region.radius(points).max() <= 1 + 1e-9 and region.radius(np.array([[0.5, 0.5], [1.5, 1.5]])).min() > 5
    assert region.radius(region.sample(100, generator)).max() <= 1 + 1e-9


@pytest.mark.slow
def test_rounds_find_both_modes_and_keep_the_posterior_out_of_the_rest(tmp_path):
    def wave(x, a):
        return np.sin(3 * a**2 * x)

    model, data = koh.Model(wave, parameters={"a": U(-1.5, 2.5)}, history=False), {"x": X, "y": noisy(wave(X, 1), 0.02)}
    result = adapt(koh.Calibration(model, data, simulations=14, surrogate=BASIS, noise=0.02), max_calls=60)
    assert len(result.runs) < 60 * len(X) and result.verdict().trustworthy  # It stopped by itself.
    grid, draws = np.linspace(0.9, 1.1, 2001), result.samples["a"].ravel()
    weights = np.exp(stats.norm.logpdf(data["y"], wave(X, grid[:, None]), 0.02).sum(1))
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert abs((draws > 0).mean() - 0.5) < 0.1
    assert abs(abs(draws).mean() - mean) < 0.3 * sd and abs(abs(draws).std() / sd - 1) < 0.2
    result.save(tmp_path / "result.nc")
    loaded = koh.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.predict(draws=50), result.predict(draws=50), rtol=1e-4)
    outside = torch.tensor([[-1.4], [0.0], [2.0]], dtype=torch.float64)
    assert (loaded._fit.posterior.emulator.respond(outside).log_density < -100).all()
    assert "not ruled out" in loaded._fit.posterior.emulator.description and loaded.figure("region").axes


def test_a_pattern_under_a_rough_surrogate_is_put_down_to_it():
    model = koh.Model(lambda x, a: a * x, parameters={"a": U(0, 4)}, history=False)
    x = np.linspace(0, 1, 60)
    settings = koh.Surrogate(outputs="basis", kernel="expo", priors={"length_theta": 0.2, "sd": 1.0})
    data = {"x": x, "y": noisy(2 * x + 0.05 * np.sin(12 * x), 0.005)}
    verdict = run(koh.Calibration(model, data, simulations=8, surrogate=settings), ess=200).verdict()
    codes = [finding.code for finding in verdict.findings]
    assert codes[0] == "surrogate_misfit" and "pattern" not in codes and not verdict.trustworthy


@pytest.mark.parametrize("curves", [True, False])
def test_a_logarithm_is_chosen_and_gives_the_delta_method(curves, tmp_path):
    design = koh.design(RATE, {"x": X}, 12 if curves else 30, curves=curves)
    runs, settings = design.assign(y=RATE.function(design.x, design.a, design.b)), BASIS if curves else koh.Surrogate()
    emulator = koh.Emulator(RATE, runs, settings)
    assert "logarithm of 'y'" in repr(emulator) and "chose the kernel" in repr(emulator)
    plain = {"outputs": settings.outputs, "kernel": emulator._fitted.prepared.kernel, "log": False}
    points = torch.tensor([[x, 9.0, 11.0] for x in X], dtype=torch.float64)
    logs = (stated := koh.Emulator(RATE, runs.assign(y=np.log(runs.y)), koh.Surrogate(**plain)))(points)
    assert "chose" not in repr(stated)
    mean, measured = logs.mean.exp().numpy(), noisy(RATE.function(X, 9, 11), 0.01)
    covariance = logs.covariance_matrix.numpy() * np.outer(mean, mean)
    np.testing.assert_allclose(emulator(points).covariance_matrix, covariance, atol=1e-3 * covariance.max())
    calibration = koh.Calibration(RATE, {"x": X, "y": measured}, simulations=emulator, noise=0.01)
    expected = stats.multivariate_normal(mean, covariance + 1e-4 * np.eye(len(X))).logpdf(measured)
    assert calibration.log_likelihood({"a": 9, "b": 11}).item() == pytest.approx(expected, abs=0.01)


def test_the_verdict_says_how_much_the_surrogate_widens():
    """Against the closed form for a line through the origin."""
    model = koh.Model(lambda x, a: a * x, parameters={"a": U(0, 4)}, history=False)
    data = {"x": X, "y": noisy(2 * X, 0.002)}
    settings = koh.Surrogate(outputs="basis", kernel="matern32", priors={"length_theta": 4.0, "sd": 1.0})
    result = run(koh.Calibration(model, data, simulations=8, surrogate=settings, noise=0.002), ess=400)
    (finding,) = (own for own in result.verdict().findings if own.code == "few_runs")
    actual = result.samples["a"].std() / (0.002 / np.linalg.norm(X))
    assert actual > 3 and 0.5 < finding.facts["widening"]["a"] / actual < 2
    assert (
        finding.level == "caution"
        and "calibrate_adaptively" in finding.text
        and "[adaptive]" in finding.wordings["study"]
    )


@pytest.mark.slow
def test_rounds_for_the_histories_of_a_population():
    model = koh.Model(tank, parameters={"gain": koh.Hierarchical(U(0.5, 5), 0.1)}, history=True, workers=1)
    inflows = [INFLOW[:12], 1 - INFLOW[:8], INFLOW[:6]]
    data = [
        {"inflow": own, "y": noisy(tank(own, gain), 0.02)} for own, gain in zip(inflows, (1.9, 2, 2.1), strict=True)
    ]
    result = adapt(koh.Calibration(model, data, simulations=10, noise=0.02), rounds=2, runs_per_round=5)
    assert len(result.runs) == 20 * 20 and result._fit.posterior.problem.runs.region is not None
    ours, exact = result.summary(), run(koh.Calibration(model, data, noise=0.02), ess=1000).summary()
    assert (abs(ours["mean"] - exact["mean"]) < 0.3 * exact["sd"]).all() and np.allclose(
        ours["sd"], exact["sd"], rtol=0.2
    )


@pytest.mark.slow
def test_a_study_runs_a_program_in_rounds_and_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X, "y": noisy(np.sin(3 * X), 0.02)}).to_csv("data.csv", index=False)
    (tmp_path / "wave.py").write_text(
        f"import math, sys\nopen({str(tmp_path / 'calls')!r}, 'a').write('.')\n"
        "for x in sys.argv[2].split(','):\n    print(math.sin(float(sys.argv[1]) * float(x)))\n"
    )
    (tmp_path / "study.toml").write_text(
        'version = 1\nexperiments = "data.csv"\nnoise = 0.02\nsimulations = {runs = 10, workers = 1}\n'
        f'surrogate.outputs = "basis"\nmodel.command = [{sys.executable!r}, "-S", "wave.py", "{{a}}", "{{x}}"]\n'
        'model.inputs = ["x"]\nparameters.a = "Uniform(0, 9)"\nrun = {ess = 200, seed = 0}\n'
        "[adaptive]\nrounds = 2\nruns_per_round = 4\n"
    )
    assert main(["submit", "--cluster", "local", "--wait"]) == 0
    result = koh.load("study.out")
    assert abs(result.samples["a"].mean() - 3) < 0.05 and len(result.runs) == 18 * len(X)
    (tmp_path / "study.out" / "round-1" / "proposed.csv").unlink()  # As a kill before the second plan leaves it.
    assert main(["run", "--quiet"]) == 0 and (tmp_path / "calls").stat().st_size == 18
