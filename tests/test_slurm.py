"""Jobs run for real on submitit's local executor. What Slurm is told is read from stand-ins for its commands."""

import os
import re
import shlex
import sys

import numpy as np
import pytest

import torchkoh as koh
from torchkoh.app.slurm.seeds import merge_seeds
from torchkoh.app.slurm.settings import read_settings
from torchkoh.app.slurm.submission import job_status, submit
from torchkoh.app.study.study import read_study

pytest.importorskip("submitit")

STUDY = """version = 1
{top}
[model]
file = "model.py"
function = "line"
[parameters]
slope = "Uniform(0, 4)"
[experiments]
file = "data.csv"
[noise]
sd = 0.1
[run]
seed = 5
ess = 400
[slurm]
{slurm}
"""
MODEL = """
import os, pathlib, signal, time
here = pathlib.Path(__file__).parent

def line(x, slope):
    in_job = "SUBMITIT_EXECUTOR" in os.environ
{body}
    return slope * x
"""
SIGNALLING = """
    if in_job and (here / "study.out/run.npz").exists() and not (here / "threads").exists():
        if (here / "study.out/checkpoint.npz").exists():
            (here / "threads").write_text(os.environ["OMP_NUM_THREADS"] + os.environ["MKL_NUM_THREADS"])
            os.kill(os.getpid(), signal.SIGUSR2)
        time.sleep(0.3)
"""
COUNTING = """
    with (here / "calls").open("a") as calls:
        print(float(slope.sum()), file=calls)
    if slope.sum() > 3.6:
        os._exit(1)
"""
SURROGATE = 'simulations = 10\n[surrogate]\nfit = "modular"'


def make_study(folder, slurm="", top="", body=""):
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL.format(body=body))
    (folder / "data.csv").write_text("x,y\n1,2.1\n2,3.9\n3,6.0\n4,8.1\n")
    (folder / "study.toml").write_text(STUDY.format(slurm=slurm, top=top))
    return read_study(folder)


class StandIn:
    """Slurm's commands, which keep the scripts that they are given and run none."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        self.queue("")
        self.command("srun", "exit 1")
        self.command("squeue", "cat queue")
        self.command("sbatch", 'n=$(ls | grep -c script); cp "$1" script-$n; echo "Submitted batch job 7$n"')

    def command(self, name, text):
        (self.folder / name).write_text(f"#!/bin/sh\ncd {shlex.quote(str(self.folder))}\n{text}\n")
        (self.folder / name).chmod(0o755)

    def queue(self, text):
        (self.folder / "queue").write_text(text)

    @property
    def scripts(self):
        return [path.read_text() for path in sorted(self.folder.glob("script-*"))]


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    return StandIn(tmp_path / "bin")


@pytest.mark.slow
@pytest.mark.ci
def test_a_requeued_job_ends_with_the_draws_of_an_uninterrupted_run(tmp_path):
    study, environment = make_study(tmp_path, body=SIGNALLING), dict(os.environ)
    assert "Submitted the calibration" in submit(study, cluster="local")[0]
    assert job_status(study)[0].endswith("running")
    lines = submit(study, cluster="local", wait=True)
    assert "Already queued" in lines[0] and lines[1].endswith("finished")
    (log,) = study.directory.glob("slurm/*_log.out")
    assert log.read_text().count("Requeued job") == 1
    assert (tmp_path / "threads").read_text() == "11" and dict(os.environ) == environment
    assert (study.directory / "report.html").exists()
    whole = study.run(directory=tmp_path / "whole", progress=False)
    np.testing.assert_array_equal(koh.load(study.directory).samples["slope"], whole.samples["slope"])
    assert "already finished" in submit(study, cluster="local")[0]
    with pytest.raises(koh.InputError, match="single calibration"):
        submit(study, seeds=2, cluster="local")
    (tmp_path / "data.csv").write_text("x,y\n1,2\n2,4\n")
    with pytest.raises(koh.InputError, match="another problem"):
        submit(study, cluster="local")


@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
@pytest.mark.slow
@pytest.mark.ci
def test_seeds_share_the_runs_of_an_array_and_are_merged(tmp_path):
    study = make_study(tmp_path, top=SURROGATE, body=COUNTING)
    lines = submit(study, seeds=2, cluster="local", wait=True)
    assert "10 simulator run" in lines[0] and "2 of 2 seeds" in lines[1]
    calls = (tmp_path / "calls").read_text().split()
    assert len(calls) == len(set(calls)) == 10
    assert study.simulate(progress=False)["y"].isna().sum() == sum(float(call) > 3.6 for call in calls) > 0
    merged, parts = koh.load(study.directory), [koh.load(study.directory / f"seed-{seed}") for seed in (5, 6)]
    assert list(merged.settings["seed"]) == [5, 6] and (study.directory / "report.html").exists()
    assert len(merged.samples["slope"]) == sum(len(part.samples["slope"]) for part in parts)
    assert merged.summary().loc["slope", "r_hat"] < 1.02
    assert submit(study, task="simulate", cluster="local") == ["Every simulator run is already stored."]
    (study.directory / "seed-7").mkdir()
    assert merge_seeds(study) is None


def test_a_job_out_of_requeues_says_so(tmp_path):
    body = "    os.kill(os.getppid(), signal.SIGUSR2)\n    time.sleep(30)"
    study = make_study(tmp_path, "requeues = 0\ntime = 5\narray_size = 1", SURROGATE, body)
    with pytest.raises(koh.InputError, match=r"out of time.*slurm\.requeues"):
        submit(study, task="simulate", cluster="local", wait=True)
    assert not list(study.runs_directory.glob("records/*.json"))


def test_the_script_holds_the_requests_and_paths_stay_text(tmp_path, slurm):
    table = 'partition = "gpu"\naccount = "lab"\ntime = "1-02:00:30"\ncpus = 4\ngpus = "a100:2"\nmemory = "1.5G"'
    study = make_study(tmp_path / "it's $(a) `b`; c", table, 'device = "cuda"')
    submit(study)
    (script,) = slurm.scripts
    flags = "partition=gpu account=lab time=1561 cpus-per-task=4 gres=gpu:a100:2 mem=1536M signal=B:USR2@60 requeue"
    assert {f"#SBATCH --{flag}" for flag in flags.split()} <= set(script.splitlines())
    _, command = (shlex.split(line) for line in script.splitlines() if line and not line.startswith("#"))
    assert command[:3] == ["exec", "env", "OMP_NUM_THREADS=4"] and command[-1] == str(study.directory / "slurm")


def test_only_what_is_not_queued_is_submitted(tmp_path, slurm):
    study = make_study(tmp_path / "study", "array_size = 3\narray_parallelism = 2", SURROGATE, COUNTING)
    submit(study, task="simulate")
    slurm.queue("70_1 RUNNING None\n70_2 PENDING Resources\n")
    submit(study, seeds=2)
    runs, seeds = slurm.scripts
    assert "--array=0-2%2" in runs and "--array=0-1%2" in seeds and "--dependency=afterany:70\n" in seeds
    slurm.queue("70_2 RUNNING None\n71_0 PENDING Dependency\n71_1 PENDING Dependency\n")
    submit(study, seeds=2)
    assert len(slurm.scripts) == 2 and not (study.path.parent / "calls").exists()
    assert "Seed 6 (job 71_1): pending (Dependency)" in job_status(study)
    with pytest.raises(koh.InputError, match="several seeds"):
        submit(study)
    slurm.queue("70_2 RUNNING None\n71_0 PENDING Dependency\n")
    assert "Seed 6 (job 71_1): ended early" in "".join(job_status(study))
    assert "1 of 2 seeds" in "".join(submit(study, seeds=2))
    slurm.command("squeue", "echo 'Unable to contact slurm controller' >&2; exit 1")
    with pytest.raises(koh.InputError, match="Unable to contact"):
        submit(study, seeds=2)
    assert len(slurm.scripts) == 3 and "unknown" in job_status(study)[0]


def test_a_refusal_gives_slurms_reason(tmp_path, slurm):
    slurm.command("sbatch", "echo 'invalid partition specified' >&2; exit 1")
    study = make_study(tmp_path / "study")
    with pytest.raises(koh.InputError, match="invalid partition"):
        submit(study, seeds=2)
    assert not list(study.directory.glob("seed-*")) and job_status(study) == []


@pytest.mark.parametrize("top", ["", SURROGATE])
def test_a_faulty_study_is_not_submitted(tmp_path, slurm, top):
    study = make_study(tmp_path / "study", top=top)
    (study.path.parent / "data.csv").write_text("x,z\n1,2\n2,4\n")
    with pytest.raises(koh.InputError, match="'y'"):
        submit(study)
    assert not slurm.scripts


@pytest.mark.parametrize("name", ["two\nlines", "100%j"])
def test_a_folder_that_slurm_would_misread_is_refused(tmp_path, slurm, name):
    with pytest.raises(koh.InputError, match="Rename the folder"):
        submit(make_study(tmp_path / name))


def test_nothing_runs_without_slurm_or_submitit(tmp_path, monkeypatch):
    study = make_study(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(koh.InputError, match="no sbatch"):
        submit(study)
    monkeypatch.setitem(sys.modules, "submitit", None)
    with pytest.raises(koh.InputError, match=re.escape("torchkoh[slurm]")):
        submit(study)
    assert not study.directory.exists() and job_status(study) == []


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("name", "a\necho b"),
        ("partition", "short\n"),
        ("account", "a b"),
        ("time", "10:00"),
        ("time", 1),
        ("time", True),
        ("memory", 8),
        ("cpus", 0),
        ("gpus", "many"),
        ("requeues", -1),
        ("partitions", "short"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, key, value):
    with pytest.raises(koh.InputError, match=rf"slurm\.{key}:"):
        read_settings({key: value}, tmp_path / "study.toml")
