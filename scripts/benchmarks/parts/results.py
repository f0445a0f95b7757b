"""The file of results: a list of runs, to which each call adds."""

import json
from statistics import median

from parts.cases import CASES
from parts.peers import PEERS

IDENTITY = ("peer", "case", "seed", "device", "quick")


def read(path):
    return json.loads(path.read_text()) if path.exists() else []


def add(path, run):
    """Keep a run, in place of any earlier one with the same settings."""
    runs = [other for other in read(path) if any(other[key] != run[key] for key in IDENTITY)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps([*runs, run], indent=1))


def grouped(path, device, quick):
    """The runs of each (case, peer) that has any."""
    runs = [run for run in read(path) if (run["device"], run["quick"]) == (device, quick)]
    groups = {(case, peer): [] for case in CASES for peer in PEERS}
    for run in runs:
        groups[run["case"], run["peer"]].append(run)
    return {key: group for key, group in groups.items() if group}


def middle(runs, figure):
    """The median over the runs that have this figure, or None."""
    values = [run[figure] for run in runs if figure in run]
    return median(values) if values else None
