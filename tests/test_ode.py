"""koh.ODE against closed forms and SciPy."""

import functools
import inspect
import math
import pickle
import subprocess
import sys
import warnings
from math import exp

import cloudpickle
import numpy as np
import pytest
import torch
from scipy import special
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchkoh as koh
from torchkoh.app.keys import StudyError
from torchkoh.app.study.rates import ode_from_formulas
from torchkoh.app.study.study import parse_study
from torchkoh.model.formula import FUNCTIONS, Formula
from torchkoh.ode.calculus import Calculus
from torchkoh.ode.expressions import C_FUNCTIONS, OPERATIONS
from torchkoh.ode.machine_code import compile_program
from torchkoh.ode.tracing import trace
from torchkoh.runs.identity import identify

pytestmark = pytest.mark.filterwarnings("error::torchkoh.CalibrationWarning")
TIMES = np.linspace(0, 5, 11)
PREDATION = {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024}
GAIN = 1.0


def close(found, expected, rtol=2e-5, atol=0.0):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol, equal_nan=False)


def by_scipy(rates, first, times, method="LSODA", atol=1e-14, **options):
    solved = solve_ivp(rates, (0, times[-1]), first, method, times, rtol=1e-11, atol=atol, **options)
    assert solved.success
    return solved.y


def stacked(states):
    return np.array(list(states.values()))


def predation(hare, lynx, a, b, c, d):
    return (a - b * lynx) * hare, (d * hare - c) * lynx


def robertson(a, b, c, size=1.0):
    slow, fast = 0.04 * a - 1e4 * b * c / size, 3e7 * b**2 / size
    return -slow, slow - fast, fast


def decay(**options):
    return koh.ODE(lambda x, k: -k * x, {"x": 1}, **options)


@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
def test_predation(rtol):
    times = np.linspace(0, 20, 201)
    found = koh.ODE(predation, {"hare": "first", "lynx": 4}, rtol=rtol)(t=times, first=30, **PREDATION)
    close(stacked(found), by_scipy(lambda t, y: predation(*y, **PREDATION), [30, 4], times, "DOP853"), 30 * rtol)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_robertson_at_any_size(size):
    times = np.geomspace(1e-4, 1e9, 14)
    found = koh.ODE(robertson, {"a": "size", "b": 0, "c": 0})(t=times, size=size)
    close(stacked(found) / size, by_scipy(lambda t, y: robertson(*y), [1, 0, 0], times, atol=1e-22), 1e-4)


@pytest.mark.parametrize("mu", [1, 30, 1000])
def test_van_der_pol(mu):
    def rates(x, v):
        return v, mu * (1 - x**2) * v - x

    times = np.linspace(0, 3 * mu + 5, 7)
    close(stacked(koh.ODE(rates, {"x": 2, "v": 0})(t=times)), by_scipy(lambda t, y: rates(*y), [2, 0], times), 3e-4)


@pytest.mark.parametrize("k", [1, 1e2, 1e4, 1e8])
def test_a_stiff_state_that_follows_the_time(k):
    found = koh.ODE(lambda t, x: -k * (x - np.sin(t)) + np.cos(t), {"x": 0})(t=TIMES)
    close(found["x"], np.sin(TIMES), atol=2e-6)


def test_states_of_very_different_sizes_that_start_at_zero():
    found = koh.ODE(lambda t, big, small: (1e9 - big, 1e-9 * np.cos(9 * t)), {"big": 0, "small": 0})(t=TIMES)
    close(found["big"], -1e9 * np.expm1(-TIMES))
    close(found["small"], 1e-9 * np.sin(9 * TIMES) / 9, atol=1e-15)


@pytest.mark.parametrize("speed", [1, 1e5])
def test_a_long_chain_from_zero(speed):
    names = [f"x{index}" for index in range(20)]
    speeds = np.where(np.arange(20) % 2, speed, 4)
    flows = ["0", *(f"{speed} * {name}" for speed, name in zip(speeds, names, strict=True))]
    rates = {name: f"{flows[index]} - {flows[index + 1]}" for index, name in enumerate(names)}
    found = ode_from_formulas(rates, dict.fromkeys(names, 0) | {"x0": 1})(t=TIMES)
    matrix = np.diag(speeds[:-1], -1) - np.diag(speeds)
    close(stacked(found).T, [expm(matrix * time)[:, 0] for time in TIMES], 1e-4, 1e-11)


def test_a_state_of_rounding_errors_does_no_harm():
    found = koh.ODE(lambda x, z: (1 - x, 0.3 * (1 - x) - (0.3 - 0.3 * x)), {"x": 0, "z": 0})(t=TIMES)
    close(stacked(found), [-np.expm1(-TIMES), 0 * TIMES], atol=1e-13)


def test_a_population_grows_back_from_any_depth():
    found = koh.ODE(lambda t, x: 16 * (t - 2.5) * x, {"x": 1})(t=TIMES)
    close(found["x"], np.exp(8 * TIMES * (TIMES - 5)), 2e-4)


@pytest.mark.parametrize("k", [0.01, 1e6])
@pytest.mark.parametrize("start", [0, 1.7e9])
def test_a_short_infusion_is_not_missed(k, start):
    ode = koh.ODE(lambda t, x, on: (8.0 if on <= t < on + 0.125 else 0.0) - k * x, {"x": 0}, start=start)
    found = ode(t=start + np.array([100, 500.0625, 900]), on=start + 500)["x"]
    close(found, [0, -8 / k * np.expm1(-k / 16), -8 / k * np.expm1(-k / 8) * exp(-k * 399.875)], atol=1e-15)


def test_repeated_doses():
    close(koh.ODE(lambda t, x: 100 * (t % 24 < 0.01), {"x": 0})(t=np.array([12, 250.0, 2401]))["x"], [1, 11, 101])


def test_jumps_that_depend_on_a_state():
    def rates(x, z):
        return 1, (2 if x > 1.2 else 0)

    close(koh.ODE(rates, {"x": 0, "z": 0})(t=TIMES)["z"], 2 * np.maximum(TIMES - 1.2, 0), atol=1e-9)


@pytest.mark.parametrize("k", [0.3, 1e4])
def test_a_forcing_with_a_pulse_and_rows_in_any_order(k):
    times, heat = np.array([1, 2, 30, 30.01, 30.02, 31, 40]), np.array([2, 1, 1, 900, 1, 1, 3])
    expected, state = [], 0.0
    for low, high, first, last in zip([0, *times], times, [heat[0], *heat], heat, strict=False):
        slope = (last - first) / (high - low)
        state = last - slope / k + (state - first + slope / k) * exp(-k * (high - low))
        expected.append(state)
    order = [6, 3, 0, 3, 5, 1, 2, 4, 0]
    found = koh.ODE(lambda x, heat: k * (heat - x), {"x": 0})(t=times[order], heat=heat[order])
    close(found["x"], np.array(expected)[order])


def test_inputs_as_initial_values_and_memory():
    ode = koh.ODE(lambda x, k: -k * x, {"x": "first"}, observe=lambda x, depth: x * depth)
    times, depth = np.array([2.0, 1, 1]), np.array([1.0, 2, 3])
    close(ode(t=times, k=np.ones(3), first=np.array([9.0, 4, 4]), depth=depth), 4 * np.exp(-times) * depth)
    constant = {"t": times, "k": np.ones(3), "first": np.ones(3), "depth": depth}
    assert not ode._has_memory(constant)
    assert ode._has_memory(constant | {"k": times}) and ode._has_memory(constant | {"first": times})


def test_no_value_depends_on_the_batch_or_much_on_the_other_times():
    ode = koh.ODE(lambda x, z, k: (-k * (x - z), -z * x), {"x": 0, "z": 1})
    rates = np.geomspace(0.1, 1e6, 600)[:, None]
    together = ode(t=TIMES, k=rates)["x"]
    assert together.shape == (600, 11)
    for member in (0, 200, 599):
        assert np.array_equal(ode(t=TIMES, k=rates[member, 0])["x"], together[member])
    close(ode(t=TIMES[3:4], k=rates)["x"], together[:, 3:4])
    assert ode(t=0.0, k=1.0)["z"] == 1 and ode(t=TIMES[:0], k=rates)["x"].shape == (600, 0)


def test_threads_change_nothing(monkeypatch):
    ode, first = koh.ODE(predation, {"hare": "first", "lynx": 4}), np.linspace(1, 50, 700)[:, None]
    found = []
    for threads in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append(stacked(ode(t=TIMES, first=first, **PREDATION)))
    assert np.array_equal(*found)


@pytest.mark.parametrize("k", [1, 30, 1e3, 1e6])
def test_central_differences_give_the_derivative(k):
    ode = koh.ODE(lambda x, z, a: (-a * x, k * (x - z)), {"x": 1, "z": 0})
    rates = np.linspace(0.3, 0.8, 50)[:, None]
    above, below = (ode(t=TIMES, a=rates + step)["z"] for step in (1e-7, -1e-7))
    gap = k - rates
    exact = k / gap**2 * (np.exp(-rates * TIMES) - np.exp(-k * TIMES)) - k / gap * TIMES * np.exp(-rates * TIMES)
    close((above - below) / 2e-7, exact, 1e-3, 1e-4)


def test_a_member_fails_alone():
    found = koh.ODE(lambda x, k: k * x**2, {"x": 1})(t=TIMES, k=np.array([[-1], [0.9], [np.nan], [0.1]]))["x"]
    close(found[[0, 3]], [1 / (1 + TIMES), 1 / (1 - 0.1 * TIMES)])
    assert np.isnan(found[1, 3:]).all() and np.isnan(found[2, 1:]).all()
    assert np.isnan(koh.ODE(lambda x: -np.sign(x) - 0.5, {"x": 1})(t=5.0)["x"])
    assert np.isnan(koh.ODE(lambda x, v: (v, -1e14 * x), {"x": 1, "v": 0})(t=5.0)["x"])


def test_vector_parameters():
    ode = koh.ODE(lambda x, z, k: (-k[0] * x, -sum(k) * z), {"x": 1, "z": 1})
    rates = np.random.default_rng(0).uniform(size=(3, 4, 1))
    close(stacked(ode(t=TIMES, k=rates)), np.exp(-np.array([rates[0], rates.sum(0)]) * TIMES))
    times = np.array([1.0, 2, 3])
    close(ode._told(inputs=["t"], outputs=["z"])(t=times, k=np.array([0.1, 0.2, 0.3]))["z"], np.exp(-0.6 * times))


def helper(x):
    return GAIN * math.sqrt(x) * exp(0 * x)


def with_an_array(x):
    rates = np.zeros(1)
    rates[0] -= np.sqrt(np.array([x, 1.0], dtype=float)) @ np.array([1, 0])
    return rates


def with_branches(x):
    if x < 0:
        return 0
    for bound in (3, 5):
        if x > bound and not x > 100:
            return -(x**0.5)
    return -math.pow(float(x), 1 / 2)


class Tank:
    outflow = 1.0

    def rates(self, x):
        return {"x": -self.outflow * math.sqrt(x)}

    __call__ = rates


SQUARE_ROOTS = {
    "helper": lambda x: -helper(x),
    "array": with_an_array,
    "branches": with_branches,
    "method": Tank().rates,
    "object": Tank(),
    "partial": functools.partial(lambda x, power: -(x**power), power=0.5),
    "builtins": lambda x: -(max(0, min([abs(x), 99])) ** 0.5),
    "numpy": lambda x: np.where((x > 0) & (x < 99), -np.sqrt(np.clip(x, 0, None)), 0),
    "table": lambda x: -np.sqrt(np.interp(x, [0, 8, 20], [0, 8, 20])),
    "scipy": lambda x: -np.sqrt(x) * (special.expit(x) + special.expit(-x)),
    "torch": lambda x: torch.stack([-torch.tensor(1.0) * torch.sqrt(torch.clamp(x, min=0)).abs()]),
}


@pytest.mark.parametrize("rates", SQUARE_ROOTS.values(), ids=SQUARE_ROOTS)
def test_ways_of_writing_rates_that_compile(rates):
    close(koh.ODE(rates, {"x": 16})(t=TIMES)["x"], (4 - TIMES / 2) ** 2)


def test_a_changed_global_takes_effect(monkeypatch):
    ode = koh.ODE(SQUARE_ROOTS["helper"], {"x": 16})
    ode(t=TIMES)
    monkeypatch.setitem(globals(), "GAIN", 0.5)
    close(ode(t=TIMES)["x"], (4 - TIMES / 4) ** 2)


@pytest.mark.parametrize("name", [name for name in C_FUNCTIONS if name != "floor"])
def test_each_function_and_its_derivative(name):
    count = 2 if name in ("pow", "atan2", "hypot") else 1
    point, results = np.array([1.4 if name == "acosh" else 0.4, 0.7]), np.zeros(6)
    program = trace(lambda tape: [OPERATIONS[name](*(tape.record("state", i) for i in range(count))), 0])

    def value(at):
        return getattr(math, name)(*at[:count])

    slopes = [(value(point + step) - value(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    for own, expected in ((program, [value(point)]), (Calculus(program).jacobian(), slopes)):
        compile_program(own).function(0, *map(np.ctypeslib.as_ctypes, (point, point, results)))
        close(results[: len(expected)], expected, 1e-7)


@pytest.mark.parametrize(
    "rates",
    [
        lambda t, x, k: -k * (x - special.j0(t)) - special.j1(t),
        lambda t, x, k: -k * (x - torch.special.bessel_j0(t)) - torch.special.bessel_j1(t),
        lambda t, x, k: -k * (x - special.j0(t)) - special.j1(t) if type(t) is np.float64 else 0.0,
    ],
    ids=["scipy", "torch", "traced wrongly"],
)
def test_rates_that_cannot_be_compiled_still_run_and_say_so_once(rates):
    ode = koh.ODE(rates, {"x": 1})
    quick = ode._microseconds(10)
    with pytest.warns(koh.CalibrationWarning, match="cannot be compiled"):
        ode(t=TIMES[:2], k=1.0)
    close(ode(t=TIMES[:4], k=np.array([[1], [1e6]]))["x"], [special.j0(TIMES[:4])] * 2, 1e-4)
    assert ode._microseconds(10) > 10 * quick > 0


def test_the_warning_outlasts_the_trial_calls():
    model = koh.Model(decay(observe=lambda x: special.j0(x)), parameters={"k": koh.Uniform(0, 1)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calibration = koh.Calibration(model, {"t": TIMES, "y": special.j0(np.exp(-TIMES / 2))}, noise=1.0)
        close(float(calibration.log_likelihood({"k": 0.5})), -5.5 * math.log(2 * math.pi))
    assert sum("observe cannot be compiled" in str(warning.message) for warning in caught) == 1


def test_the_users_own_errors_come_through():
    with pytest.raises(NameError):
        koh.ODE(lambda x: missing * x, {"x": 1})(t=TIMES)  # noqa: F821
    with pytest.raises(KeyError), pytest.warns(koh.CalibrationWarning):
        koh.ODE(lambda x: {0: 1.0, 1: 1.0}[int(x)], {"x": 0})(t=TIMES)


def test_what_observe_returns():
    values = np.exp(-TIMES)
    close(decay(observe=lambda x: math.log(x) if x < 0.5 else 0)(t=TIMES, k=1), np.where(values < 0.5, -TIMES, 0))
    close(decay(observe=lambda t, x, k: (k * x, t))(t=TIMES, k=1), [values, TIMES])
    close(decay(observe=lambda x, gain=3: {"signal": gain * x})(t=TIMES, k=1)["signal"], 3 * values)


def test_the_signature_and_a_calibration():
    ode = koh.ODE(lambda x, time, k, feed=0.0: feed - k * x, {"x": "first"}, time="time")
    assert list(inspect.signature(ode).parameters) == ["time", "k", "feed", "first"]
    model = koh.Model(ode, parameters={"k": koh.Uniform(0, 2), "first": 3.0})
    assert model.inputs == ("time",)
    measured = 3 * np.exp(-0.7 * TIMES) + np.random.default_rng(0).normal(0, 0.1, 11)
    found = koh.Calibration(model, {"time": TIMES, "y": measured}, noise=0.1).run(progress=False).summary().loc["k"]
    grid = np.linspace(0, 2, 2001)
    weights = special.softmax(-50 * ((3 * np.exp(-grid[:, None] * TIMES) - measured) ** 2).sum(1))
    assert abs(found["mean"] - weights @ grid) < 4 * found["sd"] / found["ess_bulk"] ** 0.5
    with pytest.raises(TypeError, match="gradients"):
        ode(time=torch.ones(3), k=torch.ones(2, 1, requires_grad=True), first=1.0)


def test_pickling_and_identity():
    def identity(ode):
        return identify(koh.Model(ode, parameters={"k": koh.Uniform(0, 1)}))

    def stated(rate):
        return ode_from_formulas({"x": rate}, {"x": 1})

    for ode in (decay(), stated("-k * x")):
        before, values = identity(ode), ode(t=TIMES, k=1)["x"]
        twin = pickle.loads(cloudpickle.dumps(ode))
        assert np.array_equal(twin(t=TIMES, k=1)["x"], values) and identity(ode) == identity(twin) == before
    others = [decay(), decay(start=-1), decay(observe=lambda x: x), stated("-k * x"), stated("-k / x")]
    others += [koh.ODE(lambda x, k: -k / x, {"x": 1}), koh.ODE(lambda x, k: -k * x, {"x": 2})]
    assert len({str(identity(ode)) for ode in others}) == len(others)


def test_numba_waits_for_the_first_call_and_needs_no_folder():
    script = """
import sys, torchkoh
torchkoh.ODE(lambda x: -x, {"x": 1})
assert "numba" not in sys.modules
from numba.core import caching
caching.CacheImpl._locator_classes = []
from torchkoh.ode.stepping import solve
assert solve.stats.cache_path is None
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: koh.ODE(3, {"x": 1}), "named arguments"),
        (lambda: koh.ODE(lambda x: x, [1]), "initial must map"),
        (lambda: koh.ODE(lambda x: x, {"x": koh.Uniform(0, 1)}), "name a parameter"),
        (lambda: koh.ODE(lambda x: x, {"x": "x"}), "which is a state"),
        (lambda: koh.ODE(lambda t: t, {"t": 1}), "both the time and a state"),
        (lambda: decay(rtol=1e-20), "rtol must be from"),
        (lambda: decay(atol={"z": 1}), "atol names 'z'"),
        (lambda: decay(start=1)(t=TIMES, k=1), "before the ODE's start"),
        (lambda: koh.ODE(lambda x: (x, x), {"x": 1})(t=TIMES), "2 value"),
        (lambda: koh.ODE(lambda x: None, {"x": 1})(t=TIMES), "returned nothing"),
        (lambda: decay()._told(inputs=["k"], outputs=["y"]), "not among the inputs"),
        (lambda: decay()._told(inputs=["t"], outputs=["z"]), "none of the ODE's states"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(koh.InputError, match=message):
        make()


def test_two_values_of_a_forcing_at_one_time_are_refused_by_a_calibration():
    model = koh.Model(koh.ODE(lambda x, k, heat: k * (heat - x), {"x": 0}), parameters={"k": koh.Uniform(0, 1)})
    with pytest.raises(koh.InputError, match="group="):
        koh.Calibration(model, {"t": [1, 2, 1, 2], "heat": [1, 1, 2, 2], "y": [1, 2, 3, 4]}).log_likelihood({"k": 0.5})


def test_each_function_of_a_formula_compiles_to_the_same_value():
    operands = {1: "x", 2: "x, 0.3", 3: "x <= 0.5, x, pi"}
    texts = {
        name: f"{name}({operands[count]})"
        for name, (_, count) in FUNCTIONS.items()
        if name not in ("real", "imag", "conj", "angle")
    }
    texts |= {"acosh": "acosh(1 + x)", "rest": "-x^2.5 + (x > 1) - (+x >= 0) / (2 < 3) + where(1, sqrt(4), 2)"}
    found = ode_from_formulas({"x": 0}, {"x": 0.4}, observe=texts)(t=1.0)
    close(stacked(found), [float(value) for value in Formula(texts)(x=0.4).values()], 1e-12)


def study(folder, parameters=None, **model):
    (folder / "data.csv").write_text("day,feed,x\n1,2,1.5\n2,2,1.8\n3,2,2\n")
    stated = {"rates": {"x": "lambda * (feed - x)"}, "initial": {"x": "x0"}, "time": "day", **model}
    parameters = {"lambda": "Uniform(0, 2)", "x0": 1.0, **(parameters or {})}
    values = {"version": 1, "model": stated, "parameters": parameters, "experiments": "data.csv", "noise": 1.0}
    return parse_study(values, folder)


def test_a_study_file(tmp_path):
    residuals = 2 - np.exp(-0.5 * np.arange(1, 4)) - [1.5, 1.8, 2]
    found = study(tmp_path, start=0, rtol=1e-9, atol=1e-12).calibration().log_likelihood({"lambda": 0.5})
    close(float(found), -0.5 * (residuals**2 + math.log(2 * math.pi)).sum(), 1e-8)


@pytest.mark.parametrize(
    ("changes", "key", "message"),
    [
        ({"rates": {"x": "__import__('os')"}}, "model.rates.x", "cannot hold"),
        ({"rates": "-x"}, "model.rates", "must be a table"),
        ({"initial": {"z": 1}}, "model", "exactly the states"),
        ({"inputs": ["day"]}, "model.rates", "'feed' is not a state"),
        ({"outputs": ["z"]}, "model", "none of the ODE's states"),
        ({"observe": {"z": "x"}, "outputs": ["w"]}, "model.outputs", "no formula"),
        ({"start": "noon"}, "model.start", "finite number"),
        ({"parameters": {"k": "Uniform(0, 1)"}}, "parameters.k", "No formula"),
        ({"formula": "x"}, "model.rates", "Keep one"),
    ],
)
def test_faults_in_a_study_file(tmp_path, changes, key, message):
    with pytest.raises(StudyError, match=message) as caught:
        study(tmp_path, **changes)
    assert caught.value.key == key


def test_a_prediction_under_another_constant_forcing_is_warned_only_of_its_range(recwarn):
    ode, t = koh.ODE(lambda y, heat, k: -k * heat * y, initial={"y": 1.0}), np.linspace(0.5, 3, 6)
    model = koh.Model(ode, parameters={"k": koh.Uniform(0.1, 2)})
    calibration = koh.Calibration(model, {"t": t, "heat": np.ones(6), "y": np.exp(-t)}, noise=0.01)
    table = calibration.run(ess=400, seed=0, progress=False).predict({"t": [0.7, 1.2], "heat": [2, 2]})
    assert (np.abs(table["mean"] - np.exp(-2 * table["t"])) < table["sd"]).all()
    assert ["'heat' outside the measured range" in str(own.message) for own in recwarn] == [True]
