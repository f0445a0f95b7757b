"""The starter study that `torchkoh init` writes."""

import os
import shlex
from importlib import resources

from torchkoh.errors import InputError, listing
from torchkoh.files import as_path

_FILES = {"study.toml": "starter.toml", "model.py": "starter_model.txt", "drops.csv": "starter_drops.csv"}


def write_starter(folder: str) -> str:
    """Write all of the starter's files or, if one of them exists, none. Return what to tell the user."""
    home = as_path("The folder", folder)
    if present := [str(home / name) for name in _FILES if os.path.lexists(home / name)]:
        raise InputError(f"init never overwrites, and found {listing(present)}. Name a new folder: torchkoh init NAME")
    home.mkdir(parents=True, exist_ok=True)
    for name, template in _FILES.items():
        with (home / name).open("xb") as file:
            file.write((resources.files("torchkoh.app") / "templates" / template).read_bytes())
    written = ", ".join(str(home / name) for name in _FILES)
    return f"Wrote {written}.\nNext: torchkoh run {shlex.quote(str(home / 'study.toml'))}"
