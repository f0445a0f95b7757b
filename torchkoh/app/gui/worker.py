"""The process that calibrates or predicts for the page.

It writes progress.json as it goes, and a file named after its task at the end.
The end of its standard input acts as Ctrl-C, on any platform and also if the server dies.
"""

import _thread
import json
import os
import signal
import sys
import threading
import time
import warnings
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchkoh.app.console import describe_failure, is_alert
from torchkoh.app.keys import StudyError
from torchkoh.errors import CalibrationWarning, InputError
from torchkoh.files import write_text

if TYPE_CHECKING:
    from torchkoh.app.study.study import Study
    from torchkoh.inference.session import Update
    from torchkoh.result import Result

_SECONDS_BETWEEN_UPDATES = 0.25
_FIGURES = ("fit", "nyquist", "groups", "errors", "forest", "discrepancy", "priors", "corner")


class _Progress:
    def __init__(self, folder: Path) -> None:
        self._path, self._due = folder / "progress.json", 0.0
        self._state: dict[str, Any] = {"stage": "starting", "done": None, "alerts": []}

    def tell(self, stage: str, done: float | None = None) -> None:
        self._state |= {"stage": stage, "done": None if done is None else float(done)}
        with suppress(InputError):  # On Windows, a file that is being read cannot be replaced.
            write_text(self._path, json.dumps(self._state))

    def show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Findings are left to the verdict."""
        if is_alert(message):
            self._state["alerts"] = list(dict.fromkeys([*self._state["alerts"], str(message)]))
            self.tell(self._state["stage"], self._state["done"])
        elif not isinstance(message, CalibrationWarning):
            print(f"torchkoh: warning: {message}", file=sys.stderr)

    def __call__(self, update: "Update") -> None:
        if time.monotonic() >= self._due:
            self.tell(update.stage, update.done)
            self._due = time.monotonic() + _SECONDS_BETWEEN_UPDATES


def _interrupt_at_end_of_input() -> None:
    """The pipe is moved aside, so that the model and its processes neither read it nor wait for it."""
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def wait() -> None:
        os.read(pipe, 1)
        _thread.interrupt_main()

    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=wait, daemon=True).start()


def _present(result: "Result", folder: Path) -> dict[str, Any]:
    from torchkoh.app.gui.answers import cell_text
    from torchkoh.data.inputs import shown
    from torchkoh.reporting import plots
    from torchkoh.reporting.estimates import estimates_section

    result.save(folder / "result.nc")
    result.report(folder / "report.html")
    figures = [name for name in _FIGURES if name in plots.reported(result._fit)]
    for name in figures:
        result.figure(name).savefig(folder / f"{name}.png", dpi=100)
    verdict, problem = result.verdict(), result._fit.posterior.problem
    model, dataset = problem.model, problem.dataset
    last = shown(model, model.inputs, dataset.inputs[-1:])
    return {
        "level": verdict.level,
        "headline": verdict.headline,
        "findings": [[finding.level, finding.text] for finding in verdict.findings],
        "stopped": result.settings["stopped"],
        "estimates": asdict(estimates_section(result._fit)),
        "figures": {name: plots.CAPTIONS[name] for name in figures},
        "examples": {name: cell_text(values[0]) for name, values in last.items() if name != dataset.group},
        "units": dict(problem.source.units),
        "specimens": list(dataset.labels) if model._varying or dataset.group in model.inputs else [],
        "new_specimen": dataset.group not in model.inputs,
    }


def _study(folder: Path) -> "Study":
    from torchkoh.app.study.study import read_study

    study = read_study(folder)
    study.audience, study.title = "page", ", ".join(path.stem for path in study._experiments.paths[:4])
    return study


def _predict(folder: Path) -> dict[str, Any]:
    from torchkoh.app.gui.answers import answer
    from torchkoh.workflows.stored import load

    _interrupt_at_end_of_input()
    study = _study(folder)
    result = study.adopt(load(folder / "result.nc", study.model(), device=study._settings["device"]))
    return answer(result, json.loads((folder / "question.json").read_bytes()), folder / "predictions.csv")


def _calibrate(folder: Path) -> dict[str, Any]:
    progress = _Progress(folder)
    warnings.showwarning = progress.show_warning
    _interrupt_at_end_of_input()
    try:
        study = _study(folder)
        progress.tell("simulating" if study.makes_runs else "preparing")
        calibration = study.calibration(progress=False)
        calibration._observers.append(progress)
        result = calibration.run(**study._run, progress=False)
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    progress.tell("reporting")
    return _present(study.adopt(result), folder)


def main(folder: Path, task: str) -> None:
    try:
        outcome = _calibrate(folder) if task == "calibrate" else _predict(folder)
    except KeyboardInterrupt:
        return
    except StudyError as error:
        outcome = {"key": error.key, "reason": error.reason}
    except (Exception, SystemExit) as error:
        if (complaint := describe_failure(error)) is None:
            raise
        outcome = {"key": "", "reason": complaint}
    write_text(folder / f"{task}.json", json.dumps(outcome))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
