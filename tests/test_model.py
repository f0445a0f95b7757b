"""Stating a model, and calling the many kinds of function that users write."""

import functools
import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from torchkoh.arrays import as_tensor
from torchkoh.errors import InputError
from torchkoh.model.definition import Model
from torchkoh.model.probing import choose_caller
from torchkoh.parameters.families import Uniform

PRIORS = {"a": Uniform(1, 2), "b": Uniform(0.1, 1)}
X = np.linspace(0.5, 2, 4)
SETS = np.array([[1.1, 0.2], [1.9, 0.9], [1.4, 0.5], [1.6, 0.3]])  # As many as inputs, to expose a transposition.
A, B = SETS.T[..., None]
DECAY = A * np.exp(-B * X)


def prepare(function, inputs=X[:, None], **options):
    return choose_caller(Model(function, parameters=PRIORS, **options), as_tensor(inputs))


def evaluate(caller, sets=SETS, inputs=X[:, None]):
    return caller(as_tensor(inputs), as_tensor(sets)).detach().numpy()


def ode(x, a, b):
    return solve_ivp(lambda t, y: -b * y, (0, x[-1]), [a], t_eval=x, rtol=1e-8, atol=1e-10).y[0]


def in_place(x, a, b):
    x *= -1
    return a * np.exp(b * x)


class Decay(torch.nn.Module):
    def forward(self, x, a, b):
        return a * torch.exp(-b * x)


@pytest.mark.parametrize(
    ("function", "library", "layout", "differentiable"),
    [
        (lambda x, a, b: a * math.e ** (-b * x), "torch", "batch", True),
        (lambda x, a, b: a * torch.exp(-b * x), "torch", "batch", True),
        (Decay(), "torch", "batch", True),
        (lambda x, a, b: a * torch.exp(-b.detach() * x), "torch", "batch", False),
        (lambda x, a, b: a * np.exp(-b * x), "numpy", "batch", False),
        (functools.partial(lambda x, a, b, sign: a * np.exp(sign * b * x), sign=-1), "numpy", "batch", False),
        (in_place, "numpy", "batch", False),
        (lambda x, a, b: a * np.exp(-b * x) if a > 0 else x, "numpy", "single", False),
        (lambda x, a, b: a * torch.exp(-b * x) if a > 0 else x, "torch", "single", True),
        (lambda x, a, b: [a * math.exp(-b * one) for one in x], "numpy", "single", False),
        (ode, "numpy", "single", False),
        (lambda x, a, b: a * math.exp(-b * x), "numpy", "scalar", False),
        (lambda x, a, b: a * np.exp(-b * x) if x > 0 else a, "numpy", "scalar", False),
        (lambda x, a, b: a * (math.exp(-b * x) if a > 1.5 else np.exp(-b * x)), "numpy", "scalar", False),
    ],
)
def test_the_kind_is_detected(function, library, layout, differentiable):
    caller, notes = prepare(function)
    assert (caller.library, caller.layout, caller.differentiable, notes) == (library, layout, differentiable, [])
    np.testing.assert_allclose(evaluate(caller), DECAY[:, None], rtol=1e-6)
    assert evaluate(caller, SETS[:0]).shape == (0, 1, 4)


@pytest.mark.parametrize("kind", ["torch", "numpy", "single", "scalar"])
def test_the_kind_can_be_stated(kind):
    caller, _ = prepare(lambda x, a, b: a * x + b, kind=kind)
    assert caller.batched == (kind in ("torch", "numpy"))
    np.testing.assert_allclose(evaluate(caller)[:, 0], A * X + B)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_any_number_of_inputs(count):
    inputs = np.linspace(1, 2, count)[:, None]
    caller, _ = prepare(lambda x, a, b: (a * x, b + x), inputs, outputs=["u", "v"])
    assert caller.batched
    np.testing.assert_allclose(evaluate(caller, inputs=inputs), np.stack([A * inputs.T, B + inputs.T], 1))


@pytest.mark.parametrize(
    ("function", "expected", "warned"),
    [
        (lambda x, a, b: b * x / (a * x).sum(), B * X / (A * X.sum()), True),
        (lambda x, a, b: a * x - np.mean(b * x), A * X - B * X.mean(), True),
        (lambda x, a, b: torch.cumsum(a * x + b, 0), np.cumsum(A * X + B, 1), True),
        (lambda x, a, b: np.cumsum(a * x + b), np.cumsum(A * X + B, 1), False),
    ],
)
def test_a_stray_reduction_does_not_mix_the_batch(function, expected, warned):
    caller, notes = prepare(function)
    np.testing.assert_allclose(evaluate(caller)[:, 0], expected)
    assert not caller.batched
    assert ["one set at a time" in note.text for note in notes] == [True] * warned


def test_a_stray_reduction_contradicts_a_stated_kind():
    with pytest.raises(InputError, match="kind='single'"):
        prepare(lambda x, a, b: b * x / (a * x).sum(), kind="numpy")


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a, b: (a * x, b),
        lambda x, a, b: [a * x, b],
        lambda x, a, b: {"v": b, "unused": None, "u": a * x},
        lambda x, a, b: np.array([a * math.fabs(x), b]),
    ],
)
def test_several_outputs(function):
    caller, _ = prepare(function, outputs=["u", "v"])
    np.testing.assert_allclose(evaluate(caller), np.stack([A * X, B + 0 * X], 1))


@pytest.mark.parametrize("function", [lambda a, b: a * b**0.5, lambda a, b: a * math.sqrt(b)])
@pytest.mark.parametrize("rows", [1, 4])
def test_no_inputs(function, rows):
    caller, _ = prepare(function, np.empty((rows, 0)))
    np.testing.assert_allclose(evaluate(caller, inputs=np.empty((rows, 0)))[:, 0], np.tile(A * B**0.5, rows))


@pytest.mark.parametrize(
    ("function", "outputs", "message"),
    [
        (lambda x, a, b: (a * x)[..., :-1], ["y"], r"shape \(3,\), but \(4,\)"),
        (lambda x, a, b: (a * x).sum(), ["y"], "one number for 4 inputs"),
        (lambda x, a, b: (a * x, b * x), ["y"], "2 value.* 1 output"),
        (lambda x, a, b: a * x, ["u", "v"], "1 value.* 2 output"),
        (lambda x, a, b: {"u": a * x}, ["u", "v"], "not 'v'"),
        (lambda x, a, b: None, ["y"], "Return numbers"),
        (lambda x, a, b: {}["key"], ["y"], "KeyError: 'key'"),
    ],
)
def test_wrong_returns(function, outputs, message):
    with pytest.raises(InputError, match=message):
        prepare(function, outputs=outputs)


def test_a_random_model_is_refused_as_such():
    generator = np.random.default_rng(0)
    with pytest.raises(InputError, match="two different answers"):
        prepare(lambda x, a, b: a * x + generator.normal())


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a, b: (1.8 - a) ** 0.5 * x,
        lambda x, a, b: np.sqrt(1.8 - a) * x,
        lambda x, a, b: np.emath.sqrt(1.8 - a) * x,
        lambda x, a, b: math.sqrt(1.8 - a) * x,
        lambda x, a, b: math.sqrt(1.8 - a) * math.fabs(x),
        lambda x, a, b: np.sqrt(1.8 - a) * x if a < 1.8 else x[:2],
    ],
)
def test_a_failure_costs_its_own_set(function):
    caller, _ = prepare(function)
    np.testing.assert_allclose(evaluate(caller)[:, 0], np.sqrt(np.where(A < 1.8, 1.8 - A, np.nan)) * X)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a, b: a / (1 + 1j * b * (x - 0.5)),
        lambda x, a, b: a * np.exp(1j * b * x),
        lambda x, a, b: a * torch.exp(1j * b * x),
        lambda x, a, b: complex(a, b * math.fabs(x)),
    ],
)
def test_complex_values_for_a_real_output_are_refused_as_such(function):
    with pytest.raises(InputError, match=r"complex values for 'y' at every trial.*'y.real' and 'y.imag'"):
        prepare(function)


def test_a_complex_type_with_real_values_is_accepted():
    np.testing.assert_allclose(evaluate(prepare(lambda x, a, b: a * np.exp(-b * x) + 0j)[0])[:, 0], DECAY)


class SolverError(Exception):
    pass


@pytest.mark.parametrize("error", [ValueError, RuntimeError, IndexError, AssertionError, SolverError])
@pytest.mark.parametrize("limit", [1.8, 1.99], ids=["met by the probe", "met later"])
def test_an_exception_costs_its_own_set(error, limit):
    def fragile(x, a, b):
        if (a > limit).any():
            raise error("diverged")
        return a * x

    caller, _ = prepare(fragile)
    sets = np.array([[1.1, 0.5], [1.995, 0.5], [1.2, 0.5], [1.3, 0.5], [1.999, 0.5]])
    np.testing.assert_allclose(evaluate(caller, sets)[:, 0], np.array([[1.1], [np.nan], [1.2], [1.3], [np.nan]]) * X)
    assert isinstance(caller.first_error, error)


def test_a_bug_is_not_hidden():
    caller, _ = prepare(lambda x, a, b: a * x if a < 5 else x.misspelt)
    with pytest.raises(AttributeError, match="misspelt"):
        evaluate(caller, SETS + 5)


def test_inputs_default_to_the_other_required_arguments():
    model = Model(lambda h, g, mass, drag, steps=10, **rest: h, parameters={"g": Uniform(7, 12), "drag": 0})
    assert model.inputs == ("h", "mass")
    np.testing.assert_allclose(model._parameters_at(np.array([[0.0], [0.5]])), [[7, 0], [9.5, 0]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"function": 3}, "callable"),
        ({"parameters": {}}, "at least one"),
        ({"parameters": {"alpah": Uniform(0, 1)}}, "Did you mean 'alpha'"),
        ({"parameters": {"alpha": (0, 1)}}, "prior of 'alpha'"),
        ({"function": None, "parameters": {"noise.sd": 1}}, "reserved"),
        ({"inputs": []}, "missing .* 'x'"),
        ({"inputs": {"x"}}, "list of names"),
        ({"outputs": ["x"]}, "more than once"),
        ({"outputs": []}, "at least one output"),
        ({"kind": "nunpy"}, "Did you mean 'numpy'"),
    ],
)
def test_wrong_statements(changes, message):
    with pytest.raises(InputError, match=message):
        Model(**{"function": lambda x, alpha: x, "parameters": {"alpha": Uniform(0, 1)}, **changes})
