"""Sobol indices against analytic values, and the cases in which there are none to give."""

import io
import math

import numpy as np
import pandas as pd
import pytest
import torch
from problems import BOREHOLE, DATA, GRAVITY, TRACTION, reference_case

import torchkoh as koh
from torchkoh.workflows.sensitivity import plot_sobol, sobol

pytestmark = pytest.mark.filterwarnings("error::torchkoh.CalibrationWarning", "error::RuntimeWarning")
UNIT = koh.Uniform(0, 1)
LINE = koh.Model(lambda x, a, b: a * x + b, parameters={"a": koh.Normal(0, 1), "b": koh.Normal(5, 2)})


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def test_ishigami():
    model = koh.Model(ishigami, parameters=dict.fromkeys("abc", koh.Uniform(-math.pi, math.pi)))
    table = sobol(model, second_order=True)
    assert table["first"].tolist() == pytest.approx([0.3139, 0.4424, 0], abs=0.02)
    assert table["total"].tolist() == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.02)
    assert table["second[c]"].tolist() == pytest.approx([0.2437, 0, math.nan], abs=0.02, nan_ok=True)
    assert table["advice"].tolist() == ["keep"] * 3
    assert ((table["total_lower"] < table["total"]) & (table["total"] < table["total_upper"])).all()


def test_g_function():
    weights = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])

    def g_function(**values):
        return math.prod((abs(4 * x - 2) + a) / (1 + a) for x, a in zip(values.values(), weights, strict=True))

    table, parts = sobol(koh.Model(g_function, parameters=dict.fromkeys("abcdefgh", UNIT))), 1 / 3 / (1 + weights) ** 2
    whole = np.prod(1 + parts)
    assert table["first"].to_numpy() == pytest.approx(parts / (whole - 1), abs=0.02)
    assert table["total"].to_numpy() == pytest.approx(parts * whole / (1 + parts) / (whole - 1), abs=0.02)
    assert table["advice"].tolist()[4:] == ["fix"] * 4


def test_borehole_from_runs_alone():
    table = sobol(BOREHOLE, simulations=pd.read_csv(DATA / "borehole" / "simulations.csv")[:200], samples=2048)
    assert dict(zip(table["parameter"], table["advice"], strict=True)) == {"Kw": "keep", "Tu": "fix", "Tl": "fix"}


def test_points_are_weighted_by_variance_or_kept_apart():
    assert sobol(LINE, {"x": [1, 4]})["first"].tolist() == pytest.approx([17 / 25, 8 / 25], abs=0.01)
    apart = sobol(LINE, {"x": [1, 4]}, pointwise=True)
    assert apart["x"].tolist() == [1, 1, 4, 4]
    assert apart["total"].tolist() == pytest.approx([0.2, 0.8, 0.8, 0.2], abs=0.01)
    assert len(plot_sobol(apart).axes) == 2


def test_a_parameter_that_matters_at_one_point_is_kept():
    table = sobol(LINE, {"x": [0, 1000]}, samples=2048)
    assert table["total"][1] < 1e-4 and table["advice"][1] == "keep"


def test_only_measured_inputs_count():
    calibration = koh.Calibration(LINE, {"x": [1, 1, 4, 100], "y": [1, 2, 3, math.nan]})
    pd.testing.assert_frame_equal(sobol(calibration, samples=2048), sobol(LINE, {"x": [1, 4]}, samples=2048))


def test_seeds_repeat_and_leave_global_state_alone():
    before = np.random.get_state()[1:3], torch.get_rng_state()  # noqa: NPY002
    first, again, other = (sobol(LINE, {"x": 1}, samples=2048, seed=seed) for seed in (0, 0, 1))
    assert first.equals(again) and not first.equals(other)
    np.testing.assert_equal(np.random.get_state()[1:3], before[0])  # noqa: NPY002
    assert torch.equal(torch.get_rng_state(), before[1])


def test_failed_and_constant_outputs_are_named():
    def function(a, b):
        return 1e-20 * a, np.log(a - 0.01), np.sin(b) ** 2 + np.cos(b) ** 2

    model = koh.Model(function, parameters={"a": UNIT, "b": UNIT}, outputs=["tiny", "broken", "flat"])
    with pytest.warns(koh.CalibrationWarning) as caught:
        table = sobol(model, samples=2048)
    assert [str(each.message)[:15] for each in caught] == ["'broken' is NaN", "'flat' is const"]
    assert table["total"][:2].tolist() == pytest.approx([1, 0], abs=0.02)
    assert table.iloc[2:, 2:8].isna().all(axis=None)
    assert table["advice"].tolist() == ["keep", "unknown"] * 3
    plot_sobol(table).savefig(io.BytesIO())


def test_infinite_variance_is_named():
    with pytest.warns(koh.CalibrationWarning, match="may be infinite"):
        priors = {"a": koh.Cauchy(0, 1), "b": koh.Normal(0, 1)}
        table = sobol(koh.Model(lambda a, b: a + b, parameters=priors), samples=4096)
    assert "fix" not in table["advice"].tolist()


def test_a_joint_surrogate_never_calls_the_function(monkeypatch):
    calibration = koh.Calibration(TRACTION, {"F": [0.2, 0.8], "length": [1.2, 1.7], "area": [0.9, 0.6]})
    expected, joint = sobol(calibration, samples=2048), reference_case("traction-D")
    monkeypatch.setattr(joint.model, "function", lambda **_: pytest.fail("called"))
    table = sobol(joint, {"F": [0.2, 0.8]}, samples=2048)
    assert table["total"].to_numpy() == pytest.approx(expected["total"].to_numpy(), abs=0.03)


def test_the_cheap_mean_is_the_surrogates_mean():
    from torchkoh.gp.field import Sites

    runs = pd.read_csv(DATA / "traction" / "simulations.csv")
    runs.loc[3, "area"] = math.nan
    with pytest.warns(koh.CalibrationWarning, match="lack an output"):
        calibration = koh.Calibration(
            TRACTION, DATA / "traction" / "experiments.csv", simulations=runs, surrogate=koh.Surrogate(fit="modular")
        )
    posterior, points = calibration._posterior, np.array([[0.2], [0.5], [0.7]])
    term, values = posterior.emulator, torch.tensor([[1.0, 0.2], [1.4, 0.3]], dtype=torch.float64)
    mean = term.mean_at(torch.tensor(points))
    assert torch.allclose(mean(values), term.field(values).project(Sites(torch.tensor(points), None)).mean)


def test_runs_can_be_made():
    table = sobol(LINE, {"x": 1}, simulations=40, samples=2048)
    assert table["total"].tolist() == pytest.approx([0.2, 0.8], abs=0.02)


def test_a_poor_surrogate_fixes_nothing():
    runs = np.random.default_rng(0).uniform(size=(40, 3))
    with pytest.warns(koh.CalibrationWarning) as caught:
        table = sobol(koh.Model(parameters={"a": UNIT, "b": UNIT}), simulations=runs, samples=1024)
    assert any("own runs of 'y' poorly" in str(each.message) for each in caught)
    assert "fix" not in table["advice"].tolist()


def test_names_appear_as_typed():
    names = ["<b>x</b>", "a_b%", "$c^$", "alpha", "bad"]
    labels = {"alpha": r"$\alpha$", "bad": r"$\nonsense$"}
    model = koh.Model(lambda **values: sum(values.values()), parameters=dict.fromkeys(names, UNIT), labels=labels)
    figure = plot_sobol(sobol(model, samples=2048))
    figure.savefig(io.BytesIO())
    shown = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert shown == ["<b>x</b>", "a_b%", r"\$c^\$", r"$\alpha$", r"\$\nonsense\$"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sobol(GRAVITY), "depend on the inputs 'h'"),
        (lambda: sobol(GRAVITY, {"height": 1}), "no column 'h'"),
        (lambda: sobol(BOREHOLE), "needs its runs"),
        (lambda: sobol(ishigami), "not a function"),
        (lambda: sobol(GRAVITY, {"h": 1}, threshold=5), "share of the variance"),
        (lambda: sobol(koh.Model(lambda a: a, parameters={"a": 1})), "Every parameter is fixed"),
        (lambda: sobol(reference_case("gravity-A"), simulations=30), "its own runs"),
        (lambda: plot_sobol(pd.DataFrame()), "table from sobol"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(koh.InputError, match=message):
        call()
