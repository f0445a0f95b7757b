"""Designs, and running an expensive function over one."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from torchkoh.errors import InputError
from torchkoh.model.definition import Model
from torchkoh.parameters.families import LogUniform, Normal, Uniform
from torchkoh.runs.design import latin_hypercube
from torchkoh.runs.running import run_design

INPUTS = np.array([[3.0], [1.0], [2.0]])


def simulate(function, **options):
    model = Model(function, parameters={"a": Uniform(1, 2), "b": 0.5}, **options)
    return run_design(model, latin_hypercube(model, INPUTS[:, : len(model.inputs)], 10, seed=0))


def test_a_design_fills_every_stratum_and_repeats():
    model = Model(parameters={"a": LogUniform(1e-3, 1e3), "fixed": 4, "b": Normal(0, 1)}, inputs=["x"])
    design = latin_hypercube(model, INPUTS, 20, seed=1)
    assert list(design) == ["x", "a", "fixed", "b"]
    assert (design.fixed == 4).all()
    for unit in ((design.x - 1) / 2, (np.log10(design.a) + 3) / 6, (Normal(0, 1).cdf(design.b) - 0.005) / 0.99):
        assert sorted(np.floor(20 * unit)) == list(range(20))
    assert design.equals(latin_hypercube(model, INPUTS, 20, seed=1))
    assert not design.equals(latin_hypercube(model, INPUTS, 20, seed=2))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a, b: a * np.exp(-b * x),
        lambda x, a, b: a * torch.exp(-b * x),
        lambda x, a, b: a * math.exp(-b * x),
        lambda x, a, b: a[:, :1] * np.exp(-b * x),
        lambda x, a, b: a * (math.exp(-b * x) if a > 1.5 else np.exp(-b * x)),
        lambda x, a, b: a * (math.exp(-b * x) if a < 1.5 else np.exp(-b * x)),
        lambda x, a, b: solve_ivp(lambda t, y: -b * y, (0, x[-1]), [a], t_eval=x, rtol=1e-8).y[0],
        lambda x, a, b: solve_ivp(lambda t, y: -b * y, (0, x), [a], rtol=1e-8).y[0, -1],
    ],
)
def test_each_run_is_computed_once(function):
    finished = []

    def counted(x, a, b):
        finished.append(function(x, a, b))
        return finished[-1]

    runs = simulate(counted)
    np.testing.assert_allclose(runs.y, runs.a * np.exp(-0.5 * runs.x), rtol=1e-5)
    assert len(finished) == 10


@pytest.mark.parametrize("kind", ["auto", "torch", "numpy", "single", "scalar"])
@pytest.mark.parametrize("function", [lambda a, b: (a * b, a), lambda a, b: {"v": a, "u": a * b}])
def test_several_outputs_and_no_inputs(function, kind):
    runs = simulate(function, outputs=["u", "v"], kind=kind)
    np.testing.assert_allclose(runs[["u", "v"]], np.outer(runs.a, [0.5, 1]))


@pytest.mark.parametrize(
    "failure", [lambda x: math.sqrt(-1), lambda x: x[5], lambda x: math.inf, lambda x: math.nan, lambda x: np.empty(0)]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_failure_costs_its_own_run(failure, sign):
    runs = simulate(lambda x, a, b: failure(x) if sign * (a - 1.5) > 0 else a * x)
    np.testing.assert_allclose(runs.y, (runs.a * runs.x).mask(sign * (runs.a - 1.5) > 0))


def test_a_model_that_always_fails():
    with pytest.raises(InputError, match=r"Every run .* ZeroDivisionError"):
        simulate(lambda x, a, b: 1 / 0)


def test_a_wrong_shape_stops_at_the_first_run():
    calls = []
    with pytest.raises(InputError, match=r"shape \(3,\)"):
        simulate(lambda x, a, b: calls.append(a) or np.zeros(3))
    assert len(calls) == 1
