"""Proposed runs against brute force, and expected information against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchkoh as koh
from torchkoh.analysis.next_runs import chances_of_success, choose_greedily, targets_of
from torchkoh.app.command_line import main
from torchkoh.app.study.study import read_study
from torchkoh.arrays import as_tensor

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
X = np.linspace(0.1, 1, 6)
Y = 0.8 * X + np.array([0.05, -0.1, 0.02, 0.12, -0.07, 0.01])
LINE = koh.Model(lambda x, a: a * x, parameters={"a": koh.Normal(0, 2)})
LENGTHS = {"length_x": 0.5, "length_theta": 0.6}
FIXED = koh.Surrogate(kernel="sqexp", priors={**LENGTHS, "sd": 1.0}, nugget=1e-6)
NEW = np.array([0.3, 1.0, 3.0, 8.0])


def run(model, measured, ess=200, **settings):
    return koh.Calibration(model, measured, **settings).run(ess=ess, seed=0, progress=False)


def kernel(first, second, lengths):
    return np.exp(-0.5 * (((first[:, None] - second) / lengths) ** 2).sum(-1))


def wave(x, a, b):
    return np.sin(2 * a * x) + b, a * x**2


@pytest.fixture(scope="module")
def waves():
    model = koh.Model(wave, parameters={"a": koh.Uniform(0, 2), "b": 0.5}, outputs=["u", "v"])
    runs = koh.design(model, {"x": X}, 10)
    runs["u"], runs["v"] = wave(runs.x, runs.a, runs.b)
    runs.loc[2, "v"] = runs.loc[4, ["u", "v"]] = np.nan
    measured = dict(zip("xuv", (X, *wave(X, 1.2, 0.5)), strict=True))
    return run(model, measured, simulations=runs, surrogate=FIXED, noise={"u": 0.05, "v": 0.01}), runs


def test_greedy_choice_equals_brute_force(waves):
    (result, runs), generator = waves, np.random.default_rng(0)
    targets, weights = targets_of(result._fit, 30, generator)
    assert np.allclose(weights.T, [400, 10000]) and np.isin(targets[:, 0], X).all()
    candidates, expected = generator.uniform([0, 0], [1, 2], (25, 2)), []

    def error(rows):
        total = 0.0
        for name, weight in zip("uv", weights, strict=True):
            points = np.vstack([runs.dropna(subset=name)[["x", "a"]], candidates[rows]])
            cross, own = (kernel(points, other, [0.5, 0.6]) for other in (targets, points))
            total += weight @ (1 - (cross * np.linalg.solve(own + 1e-6 * np.eye(len(own)), cross)).sum(0))
        return total

    for _ in range(5):
        expected.append(min((row for row in range(25) if row not in expected), key=lambda row: error([*expected, row])))
    term = result._fit.posterior.emulator
    parts = map(as_tensor, (targets, weights, candidates, np.ones(25)))
    assert choose_greedily(term.process, term.frozen, *parts, 5) == expected


def test_proposals_are_a_design_that_avoids_failures(waves, tmp_path):
    result, runs = waves
    design = koh.propose_runs(result, 4)
    assert list(design) == ["x", "a", "b"] and (design.b == 0.5).all() and not design.duplicated().any()
    assert abs(design.a.median() - 1.2) < 0.25
    pd.testing.assert_frame_equal(result.runs, pd.concat([runs.drop(4), runs.loc[[4]]], ignore_index=True))
    points = runs.loc[[2, 4, 0], ["x", "a"]].to_numpy()
    chances = chances_of_success(result._fit.posterior.problem.runs, np.vstack([points, points + 1e-3]))
    assert np.allclose(chances, [0, 0, 0, 0, 0, 1], atol=1e-4)
    result.save(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(koh.propose_runs(koh.load(tmp_path / "result.nc"), 4), design)


@pytest.mark.parametrize(
    "surrogate",
    [koh.Surrogate(fit="joint", priors={"sd": 2.0}), koh.Surrogate(fit="modular", inducing=10)],
    ids=["joint", "inducing"],
)
def test_proposals_without_inputs(surrogate):
    model = koh.Model(lambda a: np.sin(a) + a, parameters={"a": koh.Uniform(0, 9)})
    count = 5 if surrogate.fit == "joint" else 20
    result = run(model, {"y": [1.8, 1.9]}, simulations=count, surrogate=surrogate, noise=0.1)
    design = koh.propose_runs(result, 3)
    assert design.a.nunique() == 3 and design.a.between(0, 9).all() and abs(design.a[0] - 1) < 1
    with pytest.raises(koh.InputError, match="no inputs"):
        koh.rank_experiments(result, {"a": [1]})


def test_the_loop_resumes_without_repeating_a_run(tmp_path):
    calls = tmp_path / "calls"

    def simulator(x, a):
        with open(calls, "a") as file:
            file.write(".")
        if calls.stat().st_size in (9, 10):  # The whole first round fails.
            raise RuntimeError("no licence")
        return np.sin(a * x)

    model = koh.Model(simulator, parameters={"a": koh.Uniform(0, 3)})
    calibration = koh.Calibration(model, {"x": X, "y": np.sin(X)}, simulations=8, surrogate=FIXED, noise=0.02)
    with ThreadPoolExecutor(1) as executor:
        settings = {"runs_per_round": 2, "ess": 200, "directory": tmp_path, "executor": executor, "progress": False}
        with pytest.warns(koh.CalibrationWarning, match="no licence"):
            koh.calibrate_adaptively(calibration, rounds=1, **settings)
        result = koh.calibrate_adaptively(calibration, rounds=2, **settings)
        with pytest.raises(koh.InputError, match="holds 2 runs"):
            koh.calibrate_adaptively(calibration, rounds=2, **settings | {"runs_per_round": 3})
    assert calls.stat().st_size == len(result.runs) == 12 and result.runs.y.isna().sum() == 2
    assert not result.runs.duplicated(["x", "a"]).any()
    assert [text[:12] for text in result.warnings if "lack an output" in text] == ["2 of 12 runs"]


def assert_information(result, expected, candidates=None, **settings):
    table = koh.rank_experiments(result, candidates or {"x": NEW}, **settings)
    assert table.information.is_monotonic_decreasing
    table = table.sort_index()
    assert (abs(table.information - expected) < 3.5 * table.error).all(), (table, expected)
    assert (table.error < 0.12 * expected + 0.003).all(), (table, expected)


def test_information_of_a_linear_gaussian_model():
    result = run(LINE, {"x": X, "y": Y, "sd": 0.1 + 0 * X}, ess=1000, noise="sd")
    sds, variance = np.array([0.1, 0.02, 0.3, 0.1]), 1 / (1 / 4 + X @ X / 0.01)
    assert_information(result, 0.5 * np.log1p(variance * NEW**2 / sds**2), {"x": NEW, "sd": sds})
    with pytest.raises(koh.InputError, match="'sd' too"):
        koh.rank_experiments(result, {"x": NEW})
    with pytest.raises(koh.InputError, match="no surrogate"):
        koh.propose_runs(result, 3)


def test_information_with_a_discrepancy():
    discrepancy = koh.Discrepancy(kernel="sqexp", priors={"length": 1.0, "sd": 0.2})
    result = run(LINE, {"x": X, "y": Y}, ess=1000, noise=0.1, discrepancy=discrepancy)

    def precision(x):
        return 1 / 4 + x @ np.linalg.solve(0.04 * kernel(x[:, None], x[:, None], 1) + 0.01 * np.eye(len(x)), x)

    assert_information(result, np.array([0.5 * np.log(precision(np.append(X, x)) / precision(X)) for x in NEW]))


def entropy(density, step):
    return -(density * np.log(density + 1e-300)).sum(-1) * step


def test_what_is_learned_about_the_noise_does_not_count():
    """With a flat prior on the slope and one near 1/sd on the noise, every density is a Student-t."""
    model = koh.Model(LINE.function, parameters={"a": koh.Uniform(-5, 5)})
    result = run(model, {"x": X, "y": Y}, ess=1000, noise=koh.LogUniform(1e-3, 10))
    new, free = np.array([0, 1.0, 3.0]), len(X) - 1
    # The sum of squares at a slope is the least one times 1 + t² / free.
    growth = stats.t(free).expect(lambda t: 0.5 * np.log1p(t**2 / free))
    given = stats.t(free + 1).entropy() + growth - 0.5 * np.log(free + 1)
    marginal = stats.t(free).entropy() + 0.5 * np.log((1 + new**2 / (X @ X)) / free)
    table = koh.rank_experiments(result, {"x": new}).sort_index()
    assert (abs(table.information - (marginal - given)) < 3.5 * table.error).all(), (table, marginal - given)
    # One draw far out in the noise's tail can double an error, which is then reported as such.
    errors = [koh.rank_experiments(result, {"x": [0.0]}, seed=seed).error[0] for seed in range(1, 6)]
    assert np.median(errors) < 0.012


def test_information_under_relative_student_noise():
    result = run(LINE, {"x": X, "y": Y}, ess=1000, noise=koh.Noise(0.2, distribution="student", relative=True))
    slopes, (grid, step) = result._fit.thinned(1000), np.linspace(-8, 10, 1500, retstep=True)
    densities = stats.t.pdf(grid, 4, slopes, 0.2 * abs(slopes))
    assert_information(result, entropy(densities.mean(0), step) - entropy(densities, step).mean() + 0 * NEW)


def test_information_of_correlated_outputs():
    model = koh.Model(lambda x, a: (a * x, 0 * a * x), parameters={"a": koh.Normal(0, 2)}, outputs=["u", "v"])
    priors = {"length": 1.0, "sd": 0.3, "correlation": 0.9}
    discrepancy = koh.Discrepancy(kernel="sqexp", outputs="correlated", priors=priors)
    result = run(model, {"x": X, "u": Y, "v": Y - 0.8 * X}, ess=1000, noise=0.1, discrepancy=discrepancy)

    def precision(x, dropped=0):
        kept = slice(2 * len(x) - dropped)
        whole = np.kron([[1, 0.9], [0.9, 1]], 0.09 * kernel(x[:, None], x[:, None], 1)) + 0.01 * np.eye(2 * len(x))
        slope = np.append(x, 0 * x)[kept]
        return 1 / 4 + slope @ np.linalg.solve(whole[kept, kept], slope)

    for dropped, outputs in enumerate([None, "u"]):
        expected = [0.5 * np.log(precision(np.append(X, x), dropped) / precision(X)) for x in NEW[2:]]
        assert_information(result, np.array(expected), {"x": NEW[2:]}, outputs=outputs)


def test_a_known_covariance_is_refused():
    result = run(LINE, {"x": X, "y": Y}, noise=koh.Noise(covariance=0.01 * np.eye(6)))
    with pytest.raises(koh.InputError, match="covariance is known only"):
        koh.rank_experiments(result, {"x": NEW})


def test_the_next_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X, "y": Y}).to_csv("data.csv", index=False)
    runs = koh.design(LINE, {"x": X}, 8)
    runs.assign(y=runs.a * runs.x).to_csv("runs.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'version = 1\nexperiments = "data.csv"\nsimulations = "runs.csv"\ndiscrepancy = true\nnoise = 0.1\n'
        'surrogate.fit = "modular"\nmodel.formula = "a * x"\nparameters.a = "Normal(0, 2)"\nrun = {ess = 200, seed = 0}'
    )
    assert main(["next"]) == 2
    read_study("study.toml").run(progress=False)
    assert main(["next", "--runs", "3"]) == 0
    assert pd.read_csv("study.out/proposed-runs.csv").shape == (3, 2)
    assert main(["next", "--runs", "1", "--simulate", "--quiet"]) == 0
    assert pd.read_csv("study.out/simulations-9.csv").dropna().shape == (9, 3)
    assert main(["next", "--candidates", "data.csv"]) == 0
    assert pd.read_csv("study.out/ranked-experiments.csv").dropna().shape == (6, 3)
    assert main(["next", "--candidates", "data.csv", "--runs", "3"]) == 2
