"""A calibration in a process of its own, as the page sees it, and the study that it runs as a download."""

import io
import json
import subprocess
import sys
import tempfile
import time
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import tomli_w

from torchkoh.app.gui.form import Form
from torchkoh.app.gui.uploads import retitled


def study_files(form: Form, study: dict[str, Any]) -> dict[str, bytes]:
    """The study file and its tables, by name."""
    text = "# Run this study with: torchkoh run study.toml\n" + tomli_w.dumps(study)
    uploads = [upload for upload in (form.measurements, form.runs) if "file" in study.get(upload.key, {})]
    tables = {path: (form.folder / path).read_bytes() for upload in uploads for path in upload.files}
    return {"study.toml": text.encode(), **tables}


def study_archive(form: Form) -> bytes:
    """A zip file whose study runs wherever it is unpacked."""
    study, content = form.study(), io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        if form.model_file and "file" in study["model"]:
            study["model"]["file"] = f"model/{form.model_file.path.name}"
            for source in form.model_file.sources():
                archive.write(form.model_file.path.parent / source, f"model/{source.as_posix()}")
        for name, file in study_files(form, study).items():
            archive.writestr(name, file)
    return content.getvalue()


def _kill(started: subprocess.Popen[bytes] | None) -> None:
    """End one of the page's processes, with those that it started."""
    if started is not None and started.poll() is None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(started.pid)
            for member in (process, *process.children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        started.wait()


class Job:
    """Runs a copy of the form's study, so that later edits do not touch it. See `worker` for the other end.

    Attributes:
        question: What is to be predicted from the result, as typed.
    """

    def __init__(self, form: Form) -> None:
        self._files = study_files(form, form.study())
        self.folder = Path(tempfile.mkdtemp(dir=form.folder))
        for name, content in {**self._files, "study.zip": study_archive(form)}.items():
            (self.folder / name).parent.mkdir(exist_ok=True)
            (self.folder / name).write_bytes(content)
        self._titles = form.measurements.files | form.runs.files
        self.question: dict[str, Any] = {"at": {}, "specimen": "", "component": "process", "threshold": ""}
        self.stopping, self._started = False, time.monotonic()
        self._process = self._start("calibrate")
        self._predicting: subprocess.Popen[bytes] | None = None

    def _start(self, task: str) -> subprocess.Popen[bytes]:
        words = [sys.executable, "-P", "-m", "torchkoh.app.gui.worker", str(self.folder), task]
        return subprocess.Popen(words, stdin=subprocess.PIPE, start_new_session=True)

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def matches(self, form: Form) -> bool:
        """Whether the form still states the study that was run."""
        return self._files == study_files(form, form.study())

    def progress(self) -> dict[str, Any]:
        return self._read("progress.json") or {"stage": "starting", "done": None, "alerts": []}

    def outcome(self) -> dict[str, Any]:
        """Once the process has ended: what to show of the result, or a fault's "key" and "reason"."""
        if outcome := self._outcome_of("calibrate"):
            return outcome
        if self.stopping:
            return {"key": "", "reason": "The calibration was stopped before it had anything to show."}
        return {
            "key": "",
            "reason": "The calibration ended unexpectedly. The terminal that started this page says why.",
        }

    def predict(self) -> dict[str, Any]:
        """Answer `question`, and wait for that. It gives a table's "header" and "rows", or a fault's "reason"."""
        _kill(self._predicting)
        (self.folder / "predict.json").unlink(missing_ok=True)
        (self.folder / "question.json").write_text(json.dumps(self.question), encoding="utf-8")
        with self._start("predict") as process:
            self._predicting = process
            process.wait()
        return self._outcome_of("predict") or {"reason": "The prediction ended early. Try it again."}

    def _outcome_of(self, task: str) -> dict[str, Any]:
        if "reason" in (outcome := self._read(f"{task}.json")):
            outcome["reason"] = retitled(outcome["reason"], self.folder, self._titles)
        return outcome

    def stop(self) -> None:
        """Ask for the draws so far."""
        self.stopping = True
        if self._process.stdin:
            self._process.stdin.close()

    def kill(self) -> None:
        _kill(self._predicting)
        _kill(self._process)
        self.stop()

    def _read(self, name: str) -> dict[str, Any]:
        try:
            return json.loads((self.folder / name).read_bytes())
        except OSError:
            return {}
