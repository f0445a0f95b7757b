"""The independent seeds of a study, each in a folder of its own, and their merged result."""

from pathlib import Path

from torchkoh.app.study.study import Study
from torchkoh.result import Result
from torchkoh.storage.directory import RESULT, STATEMENT
from torchkoh.workflows.stored import load, merge


def seed_folder(study: Study, seed: int) -> Path:
    return study.directory / f"seed-{seed}"


def held_seeds(study: Study) -> list[int]:
    """The seeds that have a folder. It is made on submission, so those that have not started count too."""
    names = [folder.name.removeprefix("seed-") for folder in study.directory.glob("seed-*") if folder.is_dir()]
    return sorted(int(name) for name in names if name.isdecimal())


def merge_seeds(study: Study) -> Result | None:
    """Merge the seeds' results, and store the whole in the output folder.

    Returns:
        None while any seed is unfinished, if there are fewer than two, or if a single run has since taken the folder.
    """
    folders = [seed_folder(study, seed) for seed in held_seeds(study)]
    if len(folders) < 2 or (study.directory / STATEMENT).exists():
        return None
    if not all((folder / RESULT).exists() for folder in folders):
        return None
    model = study.model()
    merged = merge([load(folder, model) for folder in folders])
    merged.save(study.directory / RESULT)
    return merged
