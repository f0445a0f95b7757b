"""A bias whose shape the user describes."""

import numpy as np
import pytest
import torch
from experiments import MATERN, run
from scipy import stats

import torchkoh as koh

X = np.linspace(0, 2, 12)
DATA = {"x": X, "y": np.minimum(X, 0.85 + 0.15 * X) + np.random.default_rng(0).normal(0, 0.01, 12)}
MODEL = koh.Model(lambda x, k: k * x, parameters={"k": koh.Uniform(0, 3)})
FORMS = [
    "7 * max(x - 0.6, 0)",
    lambda x: np.maximum(x - 0.6, 0),
    lambda x: torch.relu(x - 0.6),
    lambda x: max(x - 0.6, 0),
]


@pytest.mark.parametrize("envelope", FORMS)
def test_only_the_shape_of_an_envelope_matters(envelope):
    bias = koh.Discrepancy(envelope=envelope, priors={"length": 0.8, "sd": 0.5})
    shape = np.maximum(X - 0.6, 0) / 1.4
    covariance = 0.25 * np.outer(shape, shape) * MATERN["matern52"](np.abs(X[:, None] - X) / 0.8) + 1e-4 * np.eye(12)
    ours = koh.Calibration(MODEL, DATA, discrepancy=bias, noise=0.01).log_likelihood({"k": 1.0})
    assert float(ours) == pytest.approx(stats.multivariate_normal(X, covariance).logpdf(DATA["y"]))


@pytest.mark.parametrize("envelope", FORMS[:2])
def test_a_formula_is_stored_and_a_function_is_asked_for(envelope, tmp_path):
    result = run(koh.Calibration(MODEL, DATA, discrepancy=koh.Discrepancy(envelope=envelope), noise=0.01), ess=400)
    assert not result.predict({"x": [0.5]}, "discrepancy")[["mean", "sd"]].to_numpy().any()
    result.save(path := tmp_path / "result.nc")
    if callable(envelope):
        with pytest.raises(koh.InputError, match=r"load\(path, envelope="):
            koh.load(path, MODEL).predict()
        with pytest.raises(koh.InputError, match="gives other values"):
            koh.load(path, MODEL, envelope=lambda x: x)
    assert koh.load(path, MODEL, envelope=envelope if callable(envelope) else None).predict().equals(result.predict())


@pytest.mark.parametrize(
    ("envelope", "message"),
    [("k * x", "only the inputs"), ("0 * x", "zero at every"), ("1 / x", "inf at x = 0"), (lambda t: t, "takes 't'")],
)
def test_an_unusable_envelope_is_refused(envelope, message):
    with pytest.raises(koh.InputError, match=message):
        koh.Calibration(MODEL, DATA, discrepancy=koh.Discrepancy(envelope=envelope))


def test_a_formula_compares_text_inputs_with_their_labels():
    model = koh.Model(lambda x, part, a: a * x, parameters={"a": koh.Uniform(0, 5)})
    table = {"x": [1.0, 2, 3, 4], "part": ["new", "worn", "new", "worn"], "y": [1.0, 2.5, 3.1, 4.6]}

    def likelihood(envelope):
        discrepancy = koh.Discrepancy(envelope=envelope, ard=False, priors={"sd": 1, "length": 1})
        return koh.Calibration(model, table, discrepancy=discrepancy, noise=0.1).log_likelihood({"a": 1.0}).item()

    assert likelihood("x * (part == 'worn')") == pytest.approx(likelihood(lambda x, part: x * (part == "worn")))
    with pytest.raises(koh.InputError, match="never 'Worn'"):
        likelihood("part == 'Worn'")
