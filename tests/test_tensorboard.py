"""The event files of a run, read back as TensorBoard reads them."""

import errno
import html
import time

import numpy as np
import pytest
import showcases
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html

import torchkoh as koh
from torchkoh.inference.session import Draws, Sampler, as_chains
from torchkoh.reporting.events import EventFile
from torchkoh.reporting.tensorboard import TensorBoardLog


def line(name="slope"):
    model = koh.Model(lambda x, **named: named[name] * x, parameters={name: koh.Uniform(100, 300)}, inputs=["x"])
    return koh.Calibration(model, {"x": [1.0, 2.0, 3.0], "y": [201.0, 399.0, 601.0]}, noise=2.0)


def read(directory):
    return EventAccumulator(str(directory / "tensorboard"), {"histograms": 0, "scalars": 0}).Reload()


def text(events, tag):
    return events.Tensors(tag)[-1].tensor_proto.string_val[0].decode()


class Scripted(Sampler):
    def __init__(self, script=lambda session: None):
        self.script = script

    def sample(self, session):
        self.script(session)
        return Draws(as_chains(session.density.sample_prior(4000, session.generator)))


def test_a_run_logs_its_course_and_its_end(tmp_path):
    result = line().run(seed=3, directory=tmp_path, progress=False)
    events = read(tmp_path)
    assert {"tempering/temperature", "sampling/acceptance", "sampling/r_hat"} <= set(events.Tags()["scalars"])
    assert events.Scalars("sampling/ess")[-1].value == pytest.approx(result.summary().ess_bulk.min())
    last = events.Histograms("posterior/slope")[-1].histogram_value
    assert last.sum / last.num == pytest.approx(result.samples["slope"].mean(), abs=0.05)
    assert sum(last.bucket) == last.num
    assert "| seed | 3 |" in text(events, "setup/settings")
    assert "Uniform" in text(events, "setup/priors")
    assert f"{result.samples['slope'].mean():.6g}" in text(events, "result/summary")
    assert "evaluations" in text(events, "result/diagnostics")
    np.testing.assert_array_equal(result.samples["slope"], line().run(seed=3, progress=False).samples["slope"])


def test_nothing_is_written_without_a_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line().run(Scripted(), seed=0, progress=False)
    assert not list(tmp_path.iterdir())


def test_the_log_is_readable_during_the_run(tmp_path):
    def script(session):
        for _ in range(100):
            session.report("mine", None, np.zeros((2, 3, 5, 1)), height=1.5, broken=np.nan)
            if (events := read(tmp_path)).Tags()["scalars"]:
                break
            time.sleep(0.1)
        assert events.Tags()["scalars"] == ["mine/height"]
        assert events.Histograms("posterior/slope")[0].histogram_value.min == pytest.approx(200)

    assert not line().run(Scripted(script), seed=0, directory=tmp_path, progress=False).warnings


def test_a_slow_disk_is_written_seldom_and_the_last_figure_is_kept(tmp_path, monkeypatch):
    flushes = []
    monkeypatch.setattr(EventFile, "flush", lambda _: flushes.append(time.sleep(0.1)))

    def script(session):
        for index in range(600):
            session.report("mine", index=index)
            time.sleep(0.001)

    line().run(Scripted(script), seed=0, directory=tmp_path, progress=False)
    assert len(flushes) == 2
    assert read(tmp_path).Scalars("mine/index")[-1].value == 599


def test_names_stay_text(tmp_path):
    name = "a|<b>*c*/[d](e)"
    model = koh.Model(lambda x, k: (k * x, k + x), parameters={"k": koh.Uniform(0, 2)}, outputs=[name, name[:-1] + "?"])
    table = {"x": [1.0, 2.0, 3.0], **{output: [1.0, 2.1, 2.9] for output in model.outputs}}
    koh.Calibration(model, table).run(Scripted(), seed=0, directory=tmp_path, progress=False)
    events = read(tmp_path)
    assert [tag.count("/") for tag in events.Tags()["histograms"]] == [1, 1, 1]
    for tag in ("setup/priors", "result/summary"):
        page = markdown_to_safe_html(text(events, tag))
        assert name in html.unescape(page)
        assert not any(markup in page for markup in ("<b>", "<em>", "<a "))


def test_a_full_disk_does_not_lose_the_run(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(EventFile, "scalars", full)
    monkeypatch.setattr(EventFile, "close", lambda self: full(self._file.close()))
    with pytest.warns(koh.CalibrationWarning, match="No space left"):
        result = line().run(seed=0, directory=tmp_path, progress=False)
    assert result.converged
    assert "incomplete" in result.warnings[-1]


def test_a_stopped_run_logs_its_warning(tmp_path):
    with pytest.warns(koh.CalibrationWarning):
        line().run(seed=0, directory=tmp_path, progress=False, max_seconds=1e-6)
    assert "NOT CONVERGED" in text(read(tmp_path), "result/summary")
    assert "Allow more time" in text(read(tmp_path), "result/warnings")


@pytest.mark.parametrize("directory", ["file", "file/below", "", "a\0b", 3, True])
def test_an_unusable_directory_is_refused_before_sampling(tmp_path, monkeypatch, directory):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(koh.InputError, match="directory"):
        line().run(Scripted(lambda _: pytest.fail("Sampling began.")), directory=directory)


def test_many_groups_get_no_histograms_of_their_own(tmp_path):
    fit = showcases.many_groups()
    assert not TensorBoardLog(tmp_path, fit.posterior, {}).finish(fit)
    events = read(tmp_path)
    assert len(events.Tags()["histograms"]) == 7
    assert events.Histograms("posterior/b.mean")[0].histogram_value.min == fit.flat[:, fit.names.index("b.mean")].min()
    assert all(len(text(events, tag).splitlines()) < 20 for tag in ("setup/priors", "result/summary"))
