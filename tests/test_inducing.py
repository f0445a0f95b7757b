"""The path for thousands of runs, against a dense calculation and against the exact path."""

import numpy as np
import pandas as pd
import pytest
import torch
from dense import PROFILES
from problems import BOREHOLE, DATA, GRAVITY
from scipy import stats
from scipy.spatial.distance import cdist

import torchkoh as koh
from torchkoh.gp.algebra import gaussian_terms
from torchkoh.posterior import batch_size

MEASURED, RUNS = (pd.read_csv(DATA / "borehole" / f"{name}.csv") for name in ("experiments", "simulations"))


@pytest.mark.filterwarnings("ignore:2 of 40 runs")
def test_it_equals_dense_fitc():
    generator = np.random.default_rng(0)
    points, x, y = generator.random((40, 2)), np.array([0.2, 0.5, 0.9]), np.array([0.3, 0.4, 0.7])
    outputs = np.column_stack([np.sin(3 * points[:, 0]) * points[:, 1], points.sum(1)])
    outputs[[3, 17], 1] = np.nan
    model = koh.Model(parameters={"a": koh.Uniform(0, 1)}, inputs=["x"], outputs=["u", "v"])
    fixed = {"length_x": 0.6, "length_theta": 0.9, "sd": 1.3}
    surrogate = koh.Surrogate(fit="modular", nugget=1e-4, priors=fixed, inducing=12)
    table = {"x": x, "u": y, "v": 2 * y}
    calibration = koh.Calibration(
        model, table, simulations=np.hstack([points, outputs]), surrogate=surrogate, noise=0.1, standardize=False
    )
    term = calibration._posterior.emulator
    inducing, sites = np.hstack([term.process.run_inputs, term.process.run_parameters]), np.column_stack([x, [0.4] * 3])

    def kernel(p, q):
        return PROFILES["matern52"](cdist(p[:, :1], q[:, :1]) / 0.6) * PROFILES["matern52"](
            cdist(p[:, 1:], q[:, 1:]) / 0.9
        )

    def low_rank(p, q):
        return kernel(p, inducing) @ np.linalg.solve(kernel(inducing, inducing), kernel(inducing, q))

    expected, (errors, variances) = 0, term.process.leave_one_out(term.frozen)
    for index, column in enumerate(outputs.T):
        known = ~np.isnan(column)
        runs, cross = low_rank(points[known], points[known]), low_rank(sites, points[known])
        np.fill_diagonal(runs, 1 + 1e-4)
        inverse = np.linalg.inv(runs)
        covariance = 1.3**2 * (kernel(sites, sites) - cross @ inverse @ cross.T) + 0.01 * np.eye(3)
        expected += stats.multivariate_normal.logpdf((index + 1) * y, cross @ inverse @ column[known], covariance)
        np.testing.assert_allclose(errors[0, index, known], inverse @ column[known] / inverse.diagonal(), atol=1e-5)
        np.testing.assert_allclose(variances[0, index, known], 1.3**2 / inverse.diagonal(), rtol=1e-4)
    assert calibration.log_likelihood({"a": 0.4}).item() == pytest.approx(expected, abs=1e-4)
    assert errors[0, 1, [3, 17]].isnan().all() and "40 runs are condensed to 12" in term.description


def test_it_agrees_with_the_exact_path_and_is_no_more_certain():
    def posterior(inducing):
        surrogate = koh.Surrogate(inducing=inducing)
        calibration = koh.Calibration(BOREHOLE, MEASURED[:30], simulations=RUNS[:300], surrogate=surrogate, noise=1.5)
        grid = np.linspace(9855, 12045, 300)
        weights = calibration.log_likelihood({"Kw": grid, "Tu": 9e4, "Tl": 90}).softmax(0).numpy()
        return weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)

    (mean, sd), (near_mean, near_sd) = posterior(300), posterior(200)
    assert abs(near_mean - mean) < 0.5 * sd and 0.95 * sd < near_sd < 1.3 * sd


def test_the_closed_form_gradient():
    generator = torch.Generator().manual_seed(0)
    roots = torch.randn((2, 1, 4, 6), dtype=torch.float64, generator=generator, requires_grad=True)
    vectors = torch.randn((1, 3, 4, 1), dtype=torch.float64, generator=generator)
    assert torch.autograd.gradcheck(lambda root: gaussian_terms(root @ root.mT, vectors), roots)


def test_a_covariance_that_cannot_fit_is_refused_at_once():
    h = np.linspace(1, 50, 300_000)
    with pytest.raises(koh.InputError, match=r"300,000 distinct.*GB is free"):
        koh.Calibration(GRAVITY, {"h": h, "t": h**0.5}, discrepancy=koh.Discrepancy(kind="scaled"))


def test_batches_on_a_gpu_follow_its_free_memory(monkeypatch):
    sizes = []
    for gigabytes in (1e-4, 1, 16):
        monkeypatch.setattr(batch_size, "free_bytes", lambda device, free=gigabytes * 2**30: free)
        sizes.append(batch_size._batch(2**14, 1, torch.device("cuda")))
    assert sizes == [1, 256, 4096]


@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
@pytest.mark.parametrize("outputs", ["independent", "shared"])
def test_anchors_change_the_likelihood_by_little(outputs):
    generator, flows = np.random.default_rng(0), ["flow", "root"]
    measured, runs = (table.assign(root=np.sqrt(table["flow"])) for table in (MEASURED[:30], RUNS[:420]))
    runs.loc[:5, "root"], measured.loc[:3, "flow"] = np.nan, np.nan
    priors = {"length_theta[Kw]": 1.3e4, "length_theta[Tu]": 1e7, "length_theta[Tl]": 3e3, "length_x[r]": 2e6}
    priors |= {"length_x[rw]": 0.5, "length_x[Hu]": 2500, "length_x[Hl]": 2500, "length_x[L]": 5000}
    model = koh.Model(parameters=BOREHOLE.parameters, outputs=flows)
    surrogate = koh.Surrogate(outputs=outputs, priors=priors)
    calibration = koh.Calibration(
        model, measured, simulations=runs, surrogate=surrogate, noise={"flow": 1.5, "root": 0.1}
    )
    values = {"Kw": generator.uniform(10900, 11500, 20), "Tu": generator.uniform(7e4, 1e5, 20), "Tl": 90.0}
    term, quick = calibration._posterior.emulator, calibration.log_likelihood(values)
    assert "interpolated" in term.description
    term.anchors = None
    exact = calibration.log_likelihood(values)
    assert 0 < (quick - exact).std() < 0.01 * exact.std()


def test_a_stacked_problem_is_charged_for_one_matrix(monkeypatch):
    names, x = [f"y{index}" for index in range(20)], np.linspace(0, 1, 100)
    model = koh.Model(lambda x, a: (a * x,) * 20, parameters={"a": koh.Uniform(0, 2)}, outputs=names)
    table, bias = {"x": x, **dict.fromkeys(names, x)}, koh.Discrepancy(kind="orthogonal")
    monkeypatch.setattr(batch_size, "free_bytes", lambda device: 1e9)  # Its one matrix has 32 MB.
    assert koh.Calibration(model, table, discrepancy=bias).type == "C"


def test_a_prior_for_the_nugget_chooses_the_fit_that_has_one():
    surrogate = koh.Surrogate(priors={"nugget": 1e-6})
    calibration = koh.Calibration(GRAVITY, {"h": [5, 40], "t": [1, 2.9]}, simulations=12, surrogate=surrogate)
    assert calibration.surrogate_fit == "modular"
