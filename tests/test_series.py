"""Long series and drifting noise: the solver for series against the dense one, and that against numpy."""

import numpy as np
import pytest
import torch
from experiments import MATERN, line, run, typical_values, with_solver, within_errors
from scipy import stats

import torchkoh as koh
from torchkoh.analysis.leave_one_out import conditionals
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.structure import structure_of

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
PRIORS = {"a": koh.Normal(1, 1), "b": koh.Normal(0.5, 0.3)}
ONE = koh.Model(line, parameters=PRIORS)
TWO = koh.Model(lambda x, a, b: (a + b * x, a * x - b), parameters=PRIORS, outputs=["y", "z"])
DRIFT = koh.Noise(autocorrelated="x")


def series(count=40, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.uniform(0, 5, count)
    y, z = (
        1 + 0.5 * x + 0.3 * np.sin(2 * x) + generator.normal(0, 0.1, count),
        x - 0.5 + generator.normal(0, 0.2, count),
    )
    z[::7] = np.nan
    return {"x": x, "y": y, "z": z, "id": np.arange(count) % 3, "sd": generator.uniform(0.1, 0.3, count)}


def limited(data):
    return data | {"y": [f"<{1.8}" if own < 1.8 else own for own in data["y"]]}


BASIS = {"simulations": 20, "surrogate": koh.Surrogate(outputs="basis")}
CASES = {
    **{kernel: (ONE, series, {"discrepancy": koh.Discrepancy(kernel)}) for kernel in MATERN},
    "envelope": (TWO, series, {"discrepancy": koh.Discrepancy(envelope="max(x - 1, 0)")}),
    "two outputs": (TWO, series, {"discrepancy": True, "noise": {"y": "sd"}}),
    "related outputs": (TWO, series, {"discrepancy": koh.Discrepancy(outputs="correlated")}),
    "drift and bias": (TWO, series, {"discrepancy": True, "noise": DRIFT}),
    "drift and bias in groups": (ONE, series, {"discrepancy": True, "noise": DRIFT, "group": "id"}),
    "drift and points": (ONE, series, {"simulations": 25, "surrogate": koh.Surrogate(fit="modular"), "noise": DRIFT}),
    "points and bias": (
        ONE,
        series,
        {"simulations": 25, "surrogate": koh.Surrogate(fit="modular"), "discrepancy": True},
    ),
    "drift and curves": (TWO, series, {**BASIS, "noise": DRIFT, "group": "id"}),
    "drift, curves and bias": (TWO, series, {**BASIS, "noise": DRIFT, "discrepancy": True}),
    "limits and bias": (ONE, lambda: limited(series()), {"discrepancy": True}),
    "limits, drift and bias": (ONE, lambda: limited(series()), {"discrepancy": True, "noise": DRIFT}),
    "heavy tails and bias": (ONE, series, {"discrepancy": True, "noise": koh.Noise(distribution="student")}),
}


def close(first, second, tolerance=2e-4):
    first, second = np.asarray(first), np.asarray(second)
    np.testing.assert_allclose(first, second, rtol=tolerance, atol=tolerance * np.abs(second).max())


@pytest.mark.parametrize("name", CASES)
def test_the_solver_for_series_equals_the_dense_one(name):
    model, data, options = CASES[name]
    calibration = koh.Calibration(model, data(), **options)
    dense, fast = calibration._posterior, with_solver(calibration, dense_series=0, dense_sites=0)
    assert (structure_of(dense.problem), structure_of(fast.problem)) == ("dense", "series")
    values = typical_values(dense).requires_grad_()
    densities = [own.log_likelihood(values) for own in (fast, dense)]
    close(*(own.detach() for own in densities), 1e-5)
    close(*(torch.autograd.grad(own.sum(), values)[0] for own in densities), 1e-3)
    values, points = values.detach().numpy(), dense.problem.locate(np.array([[4.0], [0.3], [2.2], [5.5]]))
    for first, second in zip(*(next(conditionals(own, values))[1:] for own in (fast, dense)), strict=True):
        close(first, second)
    for component in ["model", "process", "observation", *["discrepancy"] * ("discrepancy" in options)]:
        if component == "observation" and dense.problem.observation.columns:
            continue
        first, second = (Predictor(own, values, points, component) for own in (fast, dense))
        close(first.summary(), second.summary(), 1e-3)
        close(first.covariance(), second.covariance(), 1e-3)
    errors = [
        next(Predictor(own, values, points, "process").conditionals(torch.tensor(values), [torch.tensor(points)]))[2]
        for own in (fast, dense)
    ]
    for field, part in errors[0].field_errors().items():
        np.testing.assert_allclose(
            part, errors[1].field_errors()[field][:, : part.shape[1]], atol=0.01 * float(errors[0].variance().max())
        )


@pytest.mark.parametrize("name", ["matern52", "drift, curves and bias", "drift and bias in groups"])
def test_draws_of_a_series_have_its_covariance(name):
    model, data, options = CASES[name]
    posterior, count = with_solver(koh.Calibration(model, data(), **options), dense_series=0, dense_sites=0), 3000
    values, points = (
        typical_values(posterior, 1).numpy(),
        posterior.problem.locate(np.array([[4.0], [0.3], [0.35], [5.5]])),
    )
    one = Predictor(posterior, values, points, "observation")
    drawn = Predictor(posterior, values.repeat(count, 0), points, "observation").draws(np.random.default_rng(0))
    scores = np.linalg.solve(np.linalg.cholesky(one.covariance()), (drawn - one.summary()[0].ravel()).T)
    assert np.abs(scores.mean(1)).max() < 4 / count**0.5
    assert np.abs(np.cov(scores) - np.eye(len(scores))).max() < 4 * (2 / count) ** 0.5


@pytest.mark.parametrize("biased", [False, True])
@pytest.mark.parametrize("even", [False, True])
def test_drifting_noise_has_its_stated_covariance(biased, even):
    data = series(300 if even else 30)
    if even:  # The filter then settles, and reuses its gains.
        data |= {"x": np.linspace(0, 5, 300), "id": np.zeros(300)}
    calibration = koh.Calibration(
        ONE, data, noise=koh.Noise("sd" if not even else 0.2, autocorrelated="x"), discrepancy=biased, group="id"
    )
    values = {"a": 0.9, "b": 0.6, "noise.length": 0.4} | (
        {"discrepancy.length[x]": 1.2, "discrepancy.sd": 0.3} if biased else {}
    )
    values = {next(own for own in calibration.names if name.startswith(own)): value for name, value in values.items()}
    gaps, sds = np.abs(data["x"][:, None] - data["x"]), np.full(300, 0.2) if even else data["sd"]
    covariance = np.outer(sds, sds) * np.exp(-gaps / 0.4) * (
        data["id"][:, None] == data["id"]
    ) + biased * 0.09 * MATERN["matern52"](gaps / 1.2)
    exact = stats.multivariate_normal(line(data["x"], 0.9, 0.6), covariance).logpdf(data["y"])
    assert float(calibration.log_likelihood(values)) == pytest.approx(exact, rel=1e-8)
    point = np.array([[values[name] for name in calibration.names]])
    _, centres, scales = next(conditionals(calibration._posterior, point))
    precision = np.linalg.inv(covariance)
    close(scales[:, 0], precision.diagonal() ** -0.5, 1e-7)
    close(centres[:, 0], data["y"] - precision @ (data["y"] - line(data["x"], 0.9, 0.6)) / precision.diagonal(), 1e-7)


def test_a_long_series_has_the_closed_form_posterior():
    x = np.linspace(0, 10, 1500)
    y = line(x, 1, 0.5) + 0.5 * np.sin(x) + np.random.default_rng(0).normal(0, 0.3, x.size)
    bias = koh.Discrepancy(priors={"length": 2.0, "sd": 0.5})
    result = run(koh.Calibration(ONE, {"x": x, "y": y}, noise=0.3, discrepancy=bias))
    design, covariance = (
        np.column_stack([1 + 0 * x, x]),
        0.25 * MATERN["matern52"](np.abs(x[:, None] - x) / 2) + 0.09 * np.eye(x.size),
    )
    solved, prior = np.linalg.solve(covariance, design), np.diag([1, 1 / 0.09])
    spread = np.linalg.inv(design.T @ solved + prior)
    mean = spread @ (solved.T @ y + prior @ [1, 0.5])
    assert result.converged and all(
        within_errors(result, *own) for own in zip("ab", mean, spread.diagonal() ** 0.5, strict=True)
    )
    assert result.verdict().trustworthy


def test_knots_are_named_and_checked():
    generator = np.random.default_rng(0)
    u, v = generator.uniform(0, 1, (2, 1000))
    model = koh.Model(lambda u, v, a: a * u + v, parameters={"a": koh.Normal(1, 1)})
    data = {"u": u, "v": v, "y": u + v + generator.normal(0, 0.05, 1000)}
    for length, coarse in ((0.7, False), (0.03, True)):
        calibration = koh.Calibration(
            model, data, noise=0.05, discrepancy=koh.Discrepancy(priors={"length": length, "sd": 0.2})
        )
        posterior = calibration._posterior
        assert posterior.approximations == ["the discrepancy is interpolated between 250 knots (low rank)"]
        assert [own.code for own in posterior.check(np.ones((1, 1)))] == ["coarse_knots"] * coarse
        if not coarse:
            grid = torch.linspace(0.4, 1.6, 9, dtype=torch.float64)[:, None]
            fast, dense = (
                np.polyfit(grid[:, 0], own.log_likelihood(grid), 2)
                for own in (posterior, with_solver(calibration, dense_sites=1000))
            )
            sd = (-2 * dense[0]) ** -0.5
            assert abs(fast[1] / fast[0] - dense[1] / dense[0]) / 2 < 0.1 * sd and fast[0] == pytest.approx(
                dense[0], rel=0.1
            )


def test_repeated_times_are_refused_with_the_remedy():
    data = {"x": [0, 1, 2, 0, 1, 2], "y": [1, 2, 3, 1.1, 2.1, 2.9], "id": list("aaabbb")}
    with pytest.raises(koh.InputError, match=r"row 4 has the same 'x' as .*row 1.*group="):
        koh.Calibration(ONE, data, noise=DRIFT)
    assert koh.Calibration(ONE, data, noise=DRIFT, group="id").names == ["a", "b", "noise.sd", "noise.length"]


def test_a_long_run_says_so_at_its_start():
    x = np.linspace(0, 10, 1200)
    calibration = koh.Calibration(ONE, {"x": x, "y": np.sin(x)}, discrepancy=koh.Discrepancy(kind="scaled"))
    with pytest.warns(koh.CalibrationWarning) as caught:
        run(calibration, ess=20_000, max_seconds=3)
    assert "may take about" in str(caught[0].message) and "kind='gp'" in str(caught[0].message)
