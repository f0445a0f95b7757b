"""What is checked of a study before its jobs are queued."""

import copy
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchkoh.app.slurm.jobs import Job
from torchkoh.app.slurm.seeds import held_seeds, seed_folder
from torchkoh.app.study.study import Study
from torchkoh.errors import InputError
from torchkoh.inference.running import choose_sampler, run_settings
from torchkoh.posterior.problem import build_problem
from torchkoh.storage.directory import RESULT, STATEMENT, RunDirectory


def calibration_folders(study: Study, seeds: int, active: Sequence[Job]) -> dict[int | None, Path]:
    """Where each calibration goes, by seed. One output folder has room for a single run or for seeds, not both."""
    seeded = bool(held_seeds(study))
    single = (study.directory / STATEMENT).exists() or any(job.task == "run" and job.seed is None for job in active)
    elsewhere = "or give the study another directory"
    if seeds == 1:
        if seeded and not single:
            raise InputError(f"{study.directory} holds several seeds. Submit with their number, {elsewhere}.")
        return {None: study.directory}
    if study.rounds is not None:
        raise InputError("Several seeds cannot share the rounds of [adaptive]. Submit one, or remove that table.")
    if single or (not seeded and (study.directory / RESULT).exists()):
        raise InputError(
            f"{study.directory} holds a single calibration, which merged seeds would replace. Move it, {elsewhere}."
        )
    first = study.seed or 0
    return {seed: seed_folder(study, seed) for seed in range(first, first + seeds)}


def check_measurements(study: Study) -> None:
    """Check what can be checked before the simulator runs exist, by stating the problem with made-up outputs."""
    model, runs, generator = study.model(), study.design(), np.random.default_rng(0)
    runs = runs.assign(**{name: generator.normal(size=len(runs)) for name in model.outputs})
    tables = {"experiments": study._experiments.read()}
    settings = {name: value for name, value in study._settings.items() if name != "device"}
    try:
        build_problem(model, tables["experiments"], runs, **settings)
    except InputError as error:
        raise study._placed(error, tables, "model") from error


def check_calibration(study: Study, folders: dict[int | None, Path]) -> None:
    """Raise now what would otherwise end the jobs after their wait in the queue."""
    here = copy.copy(study)
    here._settings = {**study._settings, "device": "cpu"}  # A login node seldom has the job's GPU.
    calibration = here.calibration(progress=False)
    if not calibration.names:
        raise InputError("Every unknown is fixed, so there is nothing to infer. Give a parameter a prior.")
    sampler = choose_sampler(study._run["method"])
    for seed, folder in folders.items() if study.rounds is None else ():  # Rounds still change the runs.
        if (folder / STATEMENT).exists() or (folder / RESULT).exists():
            stated = run_settings(sampler, study._run.get("ess"), study.seed if seed is None else seed)
            RunDirectory(folder, calibration._posterior, stated, overwrite=False).close()
