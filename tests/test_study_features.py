"""Specimens, richer priors and instruments in a study file, each against the same statement in Python."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchkoh as koh
from torchkoh.app.command_line import main
from torchkoh.app.keys import StudyError
from torchkoh.app.study.study import parse_study, read_study
from torchkoh.app.wording import for_page, for_study

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
TIMES = np.arange(1.0, 7.0)
SLOPES = {"A": 1.8, "B": 2.0, "=C": 2.3}
LINE = {"version": 1, "model": {"formula": "a * t"}, "parameters": {"a": "Uniform(0, 5)"}, "experiments": "all.csv"}


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Three lines, in one file, in a file each and on a sheet each. Their clocks start a week apart."""
    monkeypatch.chdir(tmp_path)
    generator, parts = np.random.default_rng(1), {}
    for week, (label, slope) in enumerate(SLOPES.items()):
        stamps = pd.Timestamp("2024-03-01 08:00") + pd.to_timedelta(168 * week + TIMES, "h")
        parts[label] = pd.DataFrame({"t": TIMES, "stamp": stamps, "y": slope * TIMES + generator.normal(0, 0.1, 6)})
        parts[label].to_csv(f"{label}.csv", index=False)
    with pd.ExcelWriter("book.xlsx") as book:
        for label, part in parts.items():
            part.to_excel(book, sheet_name=label, index=False)
    whole = pd.concat(part.assign(specimen=label) for label, part in parts.items())
    whole.to_csv("all.csv", index=False)
    return whole


def stated(**changes):
    return parse_study(LINE | changes, ".").calibration(progress=False)


def assert_alike(calibration, twin):
    assert calibration.names == twin.names
    space = twin._posterior.space
    values = dict(zip(twin.names, space.sample(20, np.random.default_rng(0)).T, strict=True))
    expected = twin.log_posterior(values)
    assert expected.isfinite().any()
    torch.testing.assert_close(calibration.log_posterior(values), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "source",
    [
        {"group": "specimen"},
        {"experiments": ["A.csv", "B.csv", "=C.csv"]},
        {"experiments": "book.xlsx"},
        {"experiments": {"file": "book.xlsx", "sheet": ["A", "B", "=C"]}},
    ],
)
def test_groups_come_from_a_column_files_or_sheets(data, source):
    texts = {"a": "Hierarchical(mean=Uniform(-1, 2), sd=HalfNormal(0.3), log=true)", "b": "PerGroup(Normal(0, 1))"}
    priors = {
        "a": koh.Hierarchical(mean=koh.Uniform(-1, 2), sd=koh.HalfNormal(0.3), log=True),
        "b": koh.PerGroup(koh.Normal(0, 1)),
    }
    twin = koh.Calibration(koh.Model(lambda t, a, b: a * t + b, parameters=priors), data, group="specimen")
    assert_alike(stated(model={"formula": "a * t + b"}, parameters=texts, **source), twin)


def test_vectors_joint_priors_a_constraint_and_the_kinds_of_noise(data):
    joint = "MultivariateNormal([1, 0], covariance=[[0.1, 0.02], [0.02, 0.1]])"
    study = {
        "model": {"formula": "k[0] * t + k[1] + a^2 + b^2", "constraint": "0 < b < a and k[0] > 1", "history": False},
        "parameters": {"k": ["Uniform(0, 3)", 0.5], "a, b": joint},
        "noise": {"autocorrelated": "t", "distribution": "student"},
        "discrepancy": {"envelope": "t^2"},
    }
    priors = {"k": [koh.Uniform(0, 3), 0.5], ("a", "b"): koh.MultivariateNormal([1, 0], [[0.1, 0.02], [0.02, 0.1]])}
    model = koh.Model(
        lambda t, k, a, b: k[0] * t + k[1] + a**2 + b**2,
        parameters=priors,
        constraint=lambda k, a, b: (b > 0) & (b < a) & (k[0] > 1),
    )
    settings = {"group": "specimen", "transform": "log"}
    noise, discrepancy = koh.Noise(**study["noise"]), koh.Discrepancy(envelope=lambda t: t**2)
    calibration = stated(**study, **settings)
    assert_alike(calibration, koh.Calibration(model, data, noise=noise, discrepancy=discrepancy, **settings))
    assert pickle.loads(pickle.dumps(calibration.model)).constraint(a=2.0, b=1.0, k=[2.0, 0.0]) == 1


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "where(specimen == 'B', k[1], k[0]) * t"},
        {"rates": {"y": "where(specimen == 'B' and t >= 0, k[1], k[0])"}, "initial": {"y": 0}},
    ],
)
def test_a_text_input_is_compared_with_its_labels(data, model):
    calibration = stated(model=model, parameters={"k": "[Uniform(0, 5), Uniform(0, 5)]"}, noise=1, group="specimen")
    expected = stats.norm.logpdf(data.y - np.where(data.specimen == "B", 3, 2) * data.t).sum()
    assert calibration.log_likelihood({"k[0]": 2, "k[1]": 3}).item() == pytest.approx(expected)


@pytest.mark.parametrize("source", [{"file": "all.csv"}, {"file": ["A.csv", "B.csv", "=C.csv"]}])
def test_times_are_counted_from_the_start_of_each_group(data, source):
    experiments = source | {"rename": {"stamp": "t", "t": "other"}, "elapsed": {"t": "minutes"}}
    problem = stated(experiments=experiments, group="specimen")._posterior.problem
    np.testing.assert_allclose(problem.dataset.inputs[:, 0], 60 * (data.t - 1))
    assert (problem.source.units["t"], problem.source.headers["t"]) == ("minutes", "stamp")
    assert list(problem.source.origins) == np.ravel(source["file"]).tolist()
    seconds = stated(model={"formula": "a * stamp"}, experiments=source, group="specimen", origin="group")
    np.testing.assert_allclose(seconds._posterior.problem.dataset.inputs[:, 0], 3600 * (data.t - 1))


def test_long_form_with_a_footer_and_a_complex_output(tmp_path):
    rows = "".join(f"{w},Z.real,{1 / (1 + w * w)}\n{w},Z.imag,{-w / (1 + w * w)}\n" for w in (0.5, 1, 2))
    (tmp_path / "long.csv").write_text(f"j,part,value\n{rows}the end of it\n")
    study = LINE | {"model": {"formula": {"Z": "1 / (1 + 1j * j * a)"}}, "noise": {"sd": {"Z.real": 1, "Z.imag": 2}}}
    study["experiments"] = {"file": "long.csv", "rows": 6, "long": ["part", "value"]}
    found = parse_study(study, tmp_path).calibration().log_likelihood({"a": 1.0})
    assert found.item() == pytest.approx(3 * stats.norm.logpdf(0, scale=[1, 2]).sum())


@pytest.mark.parametrize(
    ("change", "key", "message"),
    [
        ({"parameters": {"a": "Hierarchical(Uniform(0, 5))"}}, "group", "none are stated"),
        ({"parameters": {"a": "Hierarchical(Uniform(0, 5), 1, true)"}}, "parameters.a", "log=true"),
        ({"parameters": {"a": "PerGroup(Uniform(0, 5)"}}, "parameters.a", "brackets"),
        ({"parameters": {"a": "PerGroup(" * 500 + ")" * 500}}, "parameters.a", "deep"),
        ({"parameters": {"a": ["Uniform(0, 5)"]}}, "model.formula", r"a\[0\]"),
        ({"parameters": {"a, b": "Uniform(0, 5)"}}, "parameters.a, b", "joint prior of 2"),
        ({"parameters": {"a": "load('first.out').as_prior('a')"}}, "parameters.a", "earlier study first"),
        ({"model": {"formula": "a[1] * t"}, "parameters": {"a": ["Beta(1, 1)"]}}, "model.formula", "count from 0"),
        ({"model": {"formula": "a * t", "constraint": "a"}}, "model.constraint", "comparison"),
        ({"model": {"formula": "a * t", "constraint": "a > t"}}, "model.constraint", "'t'"),
        ({"model": {"formula": "a * t", "constraint": "a > 9"}}, "model.constraint", "direction"),
        ({"model": {"formula": "a * (specimen == 'b')"}}, "model.formula", "never 'b'"),
        (
            {"model": {"formula": "a * specimen"}, "experiments": {"file": "all.csv", "rows": 12}},
            "model.formula",
            "holds text",
        ),
        ({"model": {"formula": "a * (t == '1')"}}, "model.formula", "without quotes"),
        ({"model": {"rates": {"y": "1j * a"}, "initial": {"y": 0}}}, "model.rates.y", "real numbers"),
        ({"noise": "PerGroup(HalfNormal(1))"}, "noise.sd", "no prior called"),
        ({"transform": {"z": "log"}}, "transform", "'z'"),
        ({"derive": {"b": "2 * aa"}}, "derive.b", "Did you mean 'a'"),
        ({"discrepancy": {"envelope": "a * t"}}, "discrepancy.envelope", "only the inputs"),
        ({"experiments": ["A.csv", "./A.csv"]}, "experiments.file", "twice"),
        ({"experiments": {"file": "all.csv", "group": "specimen"}}, "experiments.group", "top of the file"),
        ({"experiments": {"file": "all.csv", "rename": {"stamps": "s"}}}, "experiments.rename", "'stamp'"),
        ({"experiments": {"file": "all.csv", "elapsed": {"t": "hours"}}}, "experiments.elapsed", "no dates"),
        ({"experiments": {"file": "all.csv", "elapsed": {"stamp": "hours"}}, "origin": "all"}, "origin", "Keep one"),
    ],
)
def test_errors_name_the_key(data, change, key, message):
    with pytest.raises(StudyError, match=message) as caught:
        stated(**change)
    assert caught.value.key == key


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"model": {"formula": "a * t * where(specimen == 'B', 2, 1)"}},
        {"experiments": ["A.csv", "B.csv"], "model": {"formula": "a * stamp / 3600"}, "origin": "group"},
        {"experiments": ["A.csv", "B.csv"], "parameters": {"a": "PerGroup(Uniform(0, 5))"}},
    ],
)
def test_a_surrogate_of_the_runs_that_a_study_makes_predicts_as_its_model(data, change):
    study = parse_study(LINE | change | {"simulations": {"runs": 40, "workers": 1}}, ".")
    found, expected = study.calibration(progress=False).prior_predict(), stated(**change).prior_predict()
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=0.1, atol=0.3)


STUDY = """version = 1
experiments = "all.csv"
group = "specimen"
noise = 0.1
[model]
formula = "a * t"
constraint = "a > 0.5"
[parameters]
a = "Hierarchical(mean=Normal(2, 1), sd=0.3)"
[derive]
double = "2 * a"
third = "a_mean / 3"
[run]
ess = 400
"""


def test_questions_are_answered_from_merged_seeds_and_become_the_next_prior(data, monkeypatch, capsys):
    monkeypatch.setattr("torchkoh.reporting.plots.available", lambda fit: [])
    Path("lines.toml").write_text(STUDY.replace('constraint = "a > 0.5"\n', ""))
    assert main(["prior-predict", "lines.toml", "--at", "t=2", "--quiet"]) == 0
    expected = pd.read_csv("lines.out/prior-predictions.csv").iloc[0]
    assert [expected["mean"], expected["sd"]] == pytest.approx([4, 2 * np.hypot(1, 0.3)], abs=0.2)
    for seed in (0, 1):
        read_study("lines.toml").run(seed=seed, directory=f"lines.out/seed-{seed}", progress=False)
    assert main(["report", "lines.toml"]) == 0
    assert "lines" in Path("lines.out/report.txt").read_text()[:200]

    # Each slope is measured to 0.1 / |t|, and the population's mean is normal in closed form.
    slopes = [(own.t @ own.y) / (own.t @ own.t) for _, own in data.groupby("specimen", sort=False)]
    precision = 1 + 3 / (spread := 0.3**2 + 0.1**2 / (TIMES @ TIMES))
    mean = (2 + sum(slopes) / spread) / precision
    derived = pd.read_csv("lines.out/derived.csv", index_col="name")
    assert derived["mean"]["third"] == pytest.approx(mean / 3, abs=4 * derived.sd["third"] / 800**0.5)
    assert derived["mean"]["double[B]"] == pytest.approx(2 * slopes[1], abs=0.01)

    assert main(["exceedance", "lines.toml", "--at", "t=2", "--threshold", "y=4.5"]) == 0
    found = pd.read_csv("lines.out/exceedance.csv").probability[0]
    assert found == pytest.approx(stats.norm.sf(2.25, mean, np.hypot(precision**-0.5, 0.3)), abs=0.03)
    assert main(["predict", "lines.toml", "--at", "t=2", "--at", "specimen=A,B"]) == 0
    assert pd.read_csv("lines.out/predictions.csv")["mean"].tolist() == pytest.approx(
        2 * np.array(slopes[:2]), abs=0.01
    )
    assert main(["predict", "lines.toml"]) == 0
    assert pd.read_csv("lines.out/predictions.csv").specimen.iloc[-1] == "'=C"
    assert main(["predict", "lines.toml", "--at", "t=2", "--at", "specimn=A"]) == 2
    assert "Did you mean 'specimen'" in capsys.readouterr().err

    earlier = {"a": "load('lines.out').as_prior('a.mean')"}
    assert stated(parameters=earlier).priors["a"].quantile(0.5) == pytest.approx(mean, abs=0.04)
    with pytest.raises(StudyError, match="count twice"):
        stated(parameters=earlier, directory="lines.out")


def test_dates_are_predicted_at_after_a_resumed_run(data, monkeypatch):
    monkeypatch.setattr("torchkoh.reporting.plots.available", lambda fit: [])
    text = (
        STUDY.replace("all.csv", "A.csv").replace('group = "specimen"', "").replace("a * t", "a * (stamp / 3600 + 1)")
    )
    text = text.replace("Hierarchical(mean=Normal(2, 1), sd=0.3)", "Uniform(0, 5)").replace("a_mean", "a")
    Path("study.toml").write_text(text)
    assert [main(["run", "--quiet", "--max-seconds", "0.001"]), main(["run", "--quiet"])] == [4, 0]
    assert main(["predict", "--at", "stamp=2024-03-01 10:00,2024-03-01 18:00"]) == 0
    found, own = pd.read_csv("study.out/predictions.csv"), data[data.specimen == "A"]
    assert found.stamp.tolist() == ["2024-03-01 10:00:00", "2024-03-01 18:00:00"]
    assert found["mean"].tolist() == pytest.approx(np.array([2, 10]) * (own.t @ own.y) / (own.t @ own.t), rel=0.002)


@pytest.mark.parametrize(
    ("python", "study", "page"),
    [
        ("as in group='specimen'.", 'as in group = "specimen".', "as in the role “Specimen” under Data."),
        ("state Model(history=True).", "state history = true under [model].", "download"),
        ("Use Surrogate(nugget='learned').", 'Use nugget = "learned" under [surrogate].', "download"),
        ("Noise's degrees must", "noise.degrees must", "download"),
        ("Pass sheet= (see read_table).", "Pass the key sheet beside the file's name.", "Name the sheet"),
        ("use read_table(long=('kind', the column of values)).", "use long = ['kind', the column of values].", "two"),
        ("Write Hierarchical(mean=2, sd=1, log=true).", "Write Hierarchical(mean=2, sd=1, log=true).", "Write"),
    ],
)
def test_remedies_are_worded_for_their_readers(python, study, page):
    assert for_study(python) == study
    assert page in for_page(python)


def test_a_design_reads_a_file_without_a_header_as_the_calibration_does(tmp_path):
    (tmp_path / "bare.csv").write_text("1,2.1,7\n2,3.9,7\n1,2.2,8\n3,6.1,8\n")
    study = parse_study(LINE | {"experiments": "bare.csv", "group": "specimen"}, tmp_path)
    assert study.calibration()._posterior.problem.dataset.labels == ("7", "8")
    design = study.design(5)
    assert len(design) == 5 and design["t"].between(1, 3).all()
