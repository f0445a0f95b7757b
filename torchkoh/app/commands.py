"""What each command does with a study. Each returns the exit code."""

import os
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from torchkoh.app import exits
from torchkoh.app.console import Console
from torchkoh.app.study.requests import inputs_at
from torchkoh.app.study.study import Study
from torchkoh.app.wording import for_study
from torchkoh.data.spreadsheet import write_table
from torchkoh.errors import InputError
from torchkoh.files import as_path, replacing
from torchkoh.posterior.problem import Problem
from torchkoh.result import Result
from torchkoh.storage.directory import CHECKPOINT, RESULT, STATEMENT
from torchkoh.workflows.stored import load


def _shown(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _target(study: Study, arguments: Namespace, name: str) -> Path:
    """Where a table goes. It is settled before the work, which may be long."""
    path = study.directory / name if arguments.output is None else as_path("--output", arguments.output)
    if path.suffix.lower() != ".csv":
        raise InputError(f"--output must name a file that ends in .csv, not {str(path)!r}.")
    named = [getattr(arguments, flag, None) for flag in ("inputs", "candidates")]
    sources = [*study.table_paths, *filter(None, named)]
    if os.path.realpath(path) in map(os.path.realpath, sources):
        raise InputError(f"{path} is a table that is read, so it is not overwritten. Name another with --output.")
    return path


def _as_text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, max_rows=30, float_format="{:.5g}".format)


def _deliver(table: pd.DataFrame, path: Path) -> None:
    write_table(table, path)
    print(_as_text(table))
    print(f"\nWrote {len(table):,} row(s) to {_shown(path)}")


def _draw(figure: Any, beside: Path, what: str) -> None:
    with replacing(picture := beside.with_suffix(".png")) as scratch:
        figure.savefig(scratch, format="png", dpi=150)
    print(f"Drew {what} in {_shown(picture)}")


def _present(study: Study, result: Result, console: Console) -> int:
    page = study.publish(result)
    print(for_study(str(result)))
    if (derived := study.derive(result)) is not None:
        table = _as_text(derived[["name", "mean", "sd", "lower", "upper"]])
        print(f"\nDerived quantities, also in {_shown(page.with_name('derived.csv'))}:\n{table}")
    print(f"\nReport: {_shown(page)}")
    console.said(result.warnings)
    return exits.SUCCESS if result.converged else exits.NOT_CONVERGED


def _stored(study: Study) -> Result:
    if any(study.directory.glob("seed-*")):
        from torchkoh.app.slurm.seeds import merge_seeds

        if (merged := merge_seeds(study)) is not None:
            return study.adopt(merged)
        if not (study.directory / STATEMENT).exists():
            raise InputError("The seeds are merged once all have finished. `torchkoh status` shows which have.")
    if not (study.directory / RESULT).exists():
        raise InputError(f"{_shown(study.directory)} holds no finished result. Make or resume it with `torchkoh run`.")
    return study.adopt(load(study.directory, study.model()))


def run(study: Study, arguments: Namespace, console: Console) -> int:
    result = study.run(
        seed=arguments.seed,
        overwrite=arguments.overwrite,
        progress=arguments.progress,
        max_seconds=arguments.max_seconds,
    )
    code = _present(study, result, console)
    if not result.settings["stopped"]:
        return code
    if console.interrupted or not (arguments.max_seconds or study.max_seconds):
        raise KeyboardInterrupt
    console.tell("the time limit was reached. The same command carries on from the last checkpoint, if there is one.")
    return exits.OUT_OF_TIME


def report(study: Study, arguments: Namespace, console: Console) -> int:
    return _present(study, _stored(study), console)


def _asked(problem: Problem, arguments: Namespace) -> Any:
    """The inputs that --at or --inputs gives, or None for the measured ones."""
    if arguments.at and arguments.inputs:
        raise InputError("Give --at or --inputs, not both.")
    if len(columns := dict(arguments.at or ())) < len(arguments.at or ()):
        raise InputError("--at names an input twice. Give its values together, as in --at h=10,50.")
    return inputs_at(problem, columns, "--at") if columns else arguments.inputs


def _doubts(result: Result, console: Console) -> int:
    for warning in result.warnings:
        console.tell(f"warning: {warning}")
    console.said(result.warnings)
    return exits.SUCCESS if result.converged else exits.NOT_CONVERGED


def predict(study: Study, arguments: Namespace, console: Console) -> int:
    path, result = _target(study, arguments, "predictions.csv"), _stored(study)
    _deliver(result.predict(_asked(result._fit.posterior.problem, arguments), arguments.component), path)
    return _doubts(result, console)


def exceedance(study: Study, arguments: Namespace, console: Console) -> int:
    thresholds = dict(arguments.threshold)
    if len(thresholds) < len(arguments.threshold) or ("" in thresholds and len(thresholds) > 1):
        raise InputError("Give one threshold for all outputs, or one for each, as in --threshold stress=300.")
    path, result = _target(study, arguments, "exceedance.csv"), _stored(study)
    inputs = _asked(result._fit.posterior.problem, arguments)
    table = result.exceedance(inputs, thresholds.get("", thresholds), arguments.component)
    print("The probability of lying above the threshold. That of lying below is 1 less this.")
    _deliver(table, path)
    return _doubts(result, console)


def prior_predict(study: Study, arguments: Namespace, console: Console) -> int:
    path, calibration = (
        _target(study, arguments, "prior-predictions.csv"),
        study.calibration(progress=arguments.progress),
    )
    _deliver(calibration.prior_predict(_asked(calibration._posterior.problem, arguments), arguments.component), path)
    _draw(calibration.figure(), path, "the priors' expectation beside the measurements")
    return exits.SUCCESS


def sensitivity(study: Study, arguments: Namespace, console: Console) -> int:
    from torchkoh.workflows.sensitivity import plot_sobol, sobol

    path = _target(study, arguments, "sensitivity.csv")
    table = sobol(
        study.calibration(progress=arguments.progress),
        second_order=arguments.second_order,
        pointwise=arguments.pointwise,
        samples=arguments.samples,
        progress=arguments.progress,
    )
    _deliver(table, path)
    _draw(plot_sobol(table), path, "them")
    return exits.SUCCESS


def design(study: Study, arguments: Namespace, console: Console) -> int:
    path = _target(study, arguments, "design.csv")
    _deliver(study.design(arguments.runs), path)
    return exits.SUCCESS


def simulate(study: Study, arguments: Namespace, console: Console) -> int:
    path = _target(study, arguments, "simulations.csv")
    runs = study.simulate(workers=arguments.workers, retry_failed=arguments.retry_failed, progress=arguments.progress)
    _deliver(runs, path)
    return exits.SUCCESS


def plan(study: Study, arguments: Namespace, console: Console) -> int:
    from torchkoh.workflows import planning, simulating

    if arguments.candidates and (arguments.runs or arguments.simulate):
        raise InputError("--candidates ranks experiments, while --runs and --simulate are for runs. Give one kind.")
    result, count = _stored(study), arguments.runs or 10
    if arguments.candidates:
        path = _target(study, arguments, "ranked-experiments.csv")
        _deliver(planning.rank_experiments(result, arguments.candidates, seed=arguments.seed), path)
    elif (runs := result.runs) is None:
        raise InputError("The study has no surrogate for runs to improve. To rank experiments, give --candidates FILE.")
    elif arguments.simulate:
        path = _target(study, arguments, f"simulations-{len(runs) + count}.csv")
        proposed = planning.propose_runs(result, count, seed=arguments.seed)
        made = simulating.simulate(study.model(), proposed, directory=study.runs_directory, progress=arguments.progress)
        _deliver(pd.concat([runs, made]), path)
        print("Name that file in simulations.file, and calibrate again with `torchkoh run --overwrite`.")
    else:
        path = _target(study, arguments, "proposed-runs.csv")
        _deliver(planning.propose_runs(result, count, seed=arguments.seed), path)
    return exits.SUCCESS if result.converged else exits.NOT_CONVERGED


def submit(study: Study, arguments: Namespace, console: Console) -> int:
    from torchkoh.app.slurm import submission

    lines = submission.submit(
        study, task=arguments.task, seeds=arguments.seeds, cluster=arguments.cluster, wait=arguments.wait
    )
    print(*lines, sep="\n")
    finished = arguments.wait and arguments.task == "run" and (study.directory / RESULT).exists()
    return exits.NOT_CONVERGED if finished and not load(study.directory, device="cpu").converged else exits.SUCCESS


def _stage(folder: Path) -> str:
    if (folder / RESULT).exists():
        return "finished, and converged" if load(folder, device="cpu").converged else "finished, but NOT CONVERGED"
    if (folder / CHECKPOINT).exists():
        return "unfinished, with a checkpoint"
    return "unfinished, with no checkpoint yet" if (folder / STATEMENT).exists() else "not started"


def status(study: Study, arguments: Namespace, console: Console) -> int:
    from torchkoh.app.slurm.submission import job_status

    print(f"Output folder: {_shown(study.directory)}")
    if study.makes_runs:
        from torchkoh.runs.store import run_status

        runs = run_status(study.runs_directory)
        print(f"Runs of the model: {runs['finished']:,} finished, {runs['failed']:,} failed")
        for cause, count in Counter(runs["causes"]).most_common(3):
            print(f"  {count:,} failed with: {cause}")
    seeds = sorted(
        filter(Path.is_dir, study.directory.glob("seed-*")), key=lambda folder: (len(folder.name), folder.name)
    )
    if not seeds or (study.directory / STATEMENT).exists():
        print(f"Calibration: {_stage(study.directory)}")
    for folder in seeds:
        print(f"Calibration {folder.name}: {_stage(folder)}")
    for line in job_status(study):
        print(line)
    return exits.SUCCESS
