"""The [adaptive] table of a study, which makes `torchkoh run` add runs in rounds before it calibrates."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchkoh.app.keys import Section
from torchkoh.calibration import Calibration
from torchkoh.errors import require_flag
from torchkoh.workflows.rounds import Rounds


def read_rounds(top: Section, *, runnable: bool) -> Rounds | None:
    """`runnable` says whether the study has a surrogate, and a model that it can run."""
    table = isinstance(top.values.get("adaptive"), Mapping)
    if not table and not top.get("adaptive", require_flag):
        return None
    if not runnable:
        raise top.error(
            "adaptive",
            "Rounds need first runs under [simulations], and a model that can be run here. For one that is run "
            "elsewhere, use `torchkoh next`.",
        )
    return top.table("adaptive").build(Rounds) if table else Rounds()


def after_rounds(
    rounds: Rounds, calibration: Calibration, folder: Path, run: Mapping[str, Any], options: Mapping[str, Any]
) -> Calibration:
    """Make or resume the rounds with the [run] settings, and the `options` workers, overwrite and progress.

    Starting afresh keeps the stored runs.
    """
    for own in folder.glob("round-*") if options["overwrite"] else ():
        if own.name.removeprefix("round-").isdecimal() and (own / "draft").is_dir():
            shutil.rmtree(own)
    settings = {"method": run["method"], "seed": run.get("seed", 0), "folder": folder, "executor": None}
    return rounds.spend(calibration, workers=options["workers"], progress=options["progress"], **settings)[0]
