"""Designs, stored runs, programs, Sobol indices and planning for histories, curves and the richer statements."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from experiments import run
from test_memory import INFLOW, noisy, tank

import torchkoh as koh
from torchkoh.runs.command import fill_template
from torchkoh.runs.outcomes import RunError
from torchkoh.runs.reading import read_outputs

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
U = koh.Uniform
INFLOWS = [INFLOW, INFLOW[:10], np.array([1.0, 0, 0, 1, 1, 0])]
TANKS = [{"inflow": own, "y": noisy(tank(own, 2), 0.1)} for own in INFLOWS]


def simulate(model, design, **options):
    with ThreadPoolExecutor(1) as executor:
        return koh.simulate(model, design, executor=executor, progress=False, **options)


def counted_tank(**options):
    seen = []

    def counted(inflow, gain):
        seen.append(np.array(inflow))
        return np.where(gain > 4.5, np.nan, tank(inflow, gain))

    return koh.Model(counted, parameters={"gain": U(0.5, 5)}, workers=1, **options), seen


def test_each_distinct_history_is_one_stored_run(tmp_path):
    model, seen = counted_tank(history=True)
    design = koh.design(model, TANKS, 9)
    assert not seen and len(design) == 9 * 46 and set(design.history) == {0, 1}
    runs = simulate(model, design, directory=tmp_path)
    assert sorted(map(tuple, seen)) == sorted([tuple(INFLOW), tuple(INFLOWS[2])] * 9)
    for (gain, _), rows in runs.groupby(["gain", "history"]):
        np.testing.assert_allclose(rows.y, np.nan if gain > 4.5 else tank(rows.inflow, gain))
    pd.testing.assert_frame_equal(simulate(model, design, directory=tmp_path), runs)
    assert len(seen) == 18
    result = run(koh.Calibration(model, TANKS, simulations=runs), ess=200)
    assert abs(result.samples["gain"].mean() - 2) < 3 * result.samples["gain"].std()
    assert len(result.runs) == len(runs) and result.runs.y.isna().sum() == 46
    assert koh.rank_experiments(result, {"inflow": INFLOWS[2]}, draws=200).index[0] == 4  # The fullest tank.


def test_memory_is_found_in_a_design_of_the_user(tmp_path):
    model, seen = counted_tank()
    design = pd.DataFrame({"inflow": np.tile(INFLOW, 6), "gain": np.arange(1, 4, 0.5).repeat(40)})
    runs = simulate(model, design, directory=tmp_path)
    np.testing.assert_allclose(runs.y, np.tile(tank(INFLOW, 1), 6) * runs.gain)
    calls = len(seen)
    assert simulate(model, design, directory=tmp_path).equals(runs) and len(seen) == calls
    predicted = koh.Emulator(model, runs).predict({"inflow": INFLOW, "gain": 2.2})
    np.testing.assert_allclose(predicted["mean"], tank(INFLOW, 2.2), atol=0.02)
    points = koh.design(model, TANKS, 10)
    with pytest.raises(koh.InputError, match="single row"):
        simulate(counted_tank(history=True)[0], points)
    with pytest.raises(koh.InputError, match="has memory"):
        koh.Emulator(model, simulate(model, points))


def test_a_program_takes_a_history_and_gives_a_curve(tmp_path):
    (tmp_path / "case.txt").write_text("{gain}\n{inflow}\n")
    (tmp_path / "tank.py").write_text(
        "gain, *inflow = map(float, open('case.txt'))\nlevel = 0\nprint('step,y')\n"
        "for step, own in enumerate(inflow):\n    level = 0.3 * level + gain * own\n    print(step, level, sep=',')\n"
    )
    command = koh.Command([sys.executable, "-S", "tank.py"], template="case.txt", base=tmp_path)
    model = koh.Model(command, parameters={"gain": U(0.5, 5)}, inputs=["inflow"], history=True)
    runs = koh.Calibration(model, TANKS[2], simulations=5)._posterior.problem.runs
    np.testing.assert_allclose(runs.outputs[:, 0], np.tile(tank(INFLOWS[2], 1), 5) * runs.parameters[:, 0])
    point = {"t": (0.0, 1.0), "kind": ("a", "b"), "k": 2.0}
    assert fill_template("k {k}\n{t:.1f} {kind}\nt = [{t}]", point) == "k 2.0\n0.0 a\n1.0 b\nt = [0.0,1.0]"
    for text in ("1 2\n3 4\n5 6", '{"u": [1, 3, 5], "v": [2, 4, 6]}', "done\nv,u\n2,1\n4,3\n6,5"):
        assert read_outputs(text, ["u", "v"], 3) == {"u": [1, 3, 5], "v": [2, 4, 6]}
    for text in ("1 3 5\n2 4 6", "1 2 3 4 5 6", "u = 1\nv = 2"):
        with pytest.raises(RunError):
            read_outputs(text, ["u", "v"], 3)


def test_vectors_text_dates_complex_outputs_and_constraints(tmp_path):
    def function(t, metal, k):
        assert k[0] < k[1]
        return np.where(metal == "tin", k[0], k[1]) * (t + 1j)

    model = koh.Model(function, parameters={"k": [U(0, 1), U(0, 1)]}, outputs=["Z"], constraint=lambda k: k[0] < k[1])
    times = pd.date_range("2024-01-01", periods=4, freq="s")
    data = [pd.DataFrame({"t": times, "metal": metal, "Z": np.arange(4) + 1j}) for metal in ("tin", "zinc")]
    for curves in (False, True):
        runs = simulate(model, koh.design(model, data, 12, curves=curves), directory=tmp_path)
        slopes = np.where(runs.metal == "tin", runs["k[0]"], runs["k[1]"])
        np.testing.assert_allclose(runs["Z.real"] + 1j * runs["Z.imag"], slopes * (runs.t + 1j))
        assert set(runs.metal) == {"tin", "zinc"} and runs.t.between(0, 3).all()
    emulator = koh.Emulator(model, runs, koh.Surrogate(outputs="basis"))
    predicted = emulator.predict({"t": [2], "metal": ["zinc"], "k[0]": 0.3, "k[1]": 0.7})
    np.testing.assert_allclose(predicted["mean"], [1.4, 0.7], atol=0.01)
    assert koh.Calibration(model, data, simulations=emulator).model.outputs == ("Z.real", "Z.imag")
    with pytest.raises(koh.InputError, match="row 2 breaks the model's constraint"):
        simulate(model, {"t": [0, 1], "metal": ["tin", "tin"], "k[0]": [0.1, 0.9], "k[1]": 0.5})
    with pytest.raises(koh.InputError, match="seconds since"):
        simulate(model, {"t": times, "metal": ["tin"] * 4, "k[0]": 0.1, "k[1]": 0.5})
    with pytest.raises(koh.InputError, match="constraint ties"):
        koh.sobol(model, data)


def test_the_settings_of_an_ode_are_not_taken_for_a_forcing():
    ode = koh.ODE(lambda y, k, heat: {"y": -k * heat * y}, initial={"y": 1.0})
    model = koh.Model(ode, parameters={"k": U(0.1, 1)}, inputs=["t", "heat"])
    data = [{"t": [1.0, 2.0], "heat": heat} for heat in (1.0, 2.0)]
    runs = simulate(model, koh.design(model, data, 3, curves=True))
    np.testing.assert_allclose(runs.y, np.exp(-runs.k * runs.heat * runs.t), rtol=1e-4)


def leaky(inflow, gain, start):
    return tank(inflow, gain) + start * 0.3 ** np.arange(len(inflow))


@pytest.mark.parametrize("options", [{}, {"simulations": 20}, {"simulations": 20, "transform": "log"}], ids=str)
def test_sobol_indices_along_histories_and_for_a_population(options):
    priors = {"gain": koh.Hierarchical(koh.Normal(3, 0.15), 0.2), "start": U(1, 2)}
    model = koh.Model(leaky, parameters=priors, history=True, workers=1)
    data = [{"inflow": own, "y": leaky(own, 3, 1.5)} for own in (INFLOWS[2], INFLOWS[2][:3], INFLOW[5:9])]
    table = koh.sobol(koh.Calibration(model, data, **options), samples=1024, pointwise=True)
    gains, starts = (
        np.concatenate([leaky(own, *unit) ** 2 for own in (INFLOWS[2], INFLOW[5:9])])
        for unit in ((0.25, 0), (0, 12**-0.5))
    )
    np.testing.assert_allclose(table.total[table.parameter == "gain"], gains / (gains + starts), atol=0.04)


def test_sobol_refuses_a_joint_prior():
    joint = koh.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    with pytest.raises(koh.InputError, match="joint prior"):
        koh.sobol(koh.Model(lambda a, b: a + b, parameters={("a", "b"): joint}))


def test_information_about_a_known_and_a_new_group():
    model = koh.Model(lambda x, a: a * x, parameters={"a": koh.PerGroup(koh.Normal(0, 1))})
    data = {"id": ["p", "q"], "x": [1.0, 3.0], "y": [0.5, 1.0]}
    result = run(koh.Calibration(model, data, group="id", noise=1.0), ess=1000)
    for candidates, variances in (({"id": ["p", "q"], "x": 2.0}, [1 / 2, 1 / 10]), ({"x": [2.0]}, [1.0])):
        table = koh.rank_experiments(result, candidates).sort_index()
        assert (abs(table.information - 0.5 * np.log1p(4 * np.array(variances))) < 3.5 * table.error).all()
