"""The grammar of the `torchkoh` command. It imports nothing heavy, so that help is instant."""

import argparse
import math
from collections.abc import Callable

from torchkoh import __version__

_EPILOGUE = """\
Start with `torchkoh init`, then `torchkoh run`.

exit codes:
  0    success
  1    a fault in torchkoh
  2    bad input
  3    the run did not converge
  4    the run reached its time limit; the same command resumes it
  130  interrupted; the same command resumes it"""


def _count(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"give a whole number of at least {least}, not {text!r}")
        return int(text)

    return read


def _seconds(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a number of seconds above zero, not {text!r}")


def _column(text: str) -> tuple[str, str]:
    name, _, values = text.rpartition("=")
    if not name.strip() or not all(map(str.strip, values.split(","))):
        raise argparse.ArgumentTypeError(f"give an input and its values, as in h=10,50, not {text!r}")
    return name.strip(), values


def _threshold(text: str) -> tuple[str, float]:
    output, _, value = text.rpartition("=")
    try:
        if math.isfinite(float(value)):
            return output.strip(), float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a number, or an output and a number as in stress=300, not {text!r}")


def _ask_where(add: Callable[..., object]) -> None:
    add(
        "--at",
        type=_column,
        action="append",
        metavar="NAME=VALUES",
        help="as in h=10,50; once for each input, and for the group if one is meant",
    )
    add("--inputs", metavar="FILE", help="a table of inputs, in place of --at")
    components = ("process", "model", "discrepancy", "observation")
    add("--component", choices=components, default="process", help="default: process, the model plus its discrepancy")


def build_parser() -> argparse.ArgumentParser:
    """Each command is carried out by the function of its name in `commands`, `next` by `plan`, `init` by `starter`."""
    parser = argparse.ArgumentParser(
        prog="torchkoh",
        description="Bayesian calibration of a computer model, stated in a TOML study file.",
        epilog=_EPILOGUE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchkoh {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands", required=True)

    def command(
        name: str, purpose: str, *, study: bool = True, slow: bool = False, writes: str = ""
    ) -> Callable[..., object]:
        own = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )
        if study:
            own.add_argument("study", nargs="?", default="study.toml", help="the study file (default: study.toml)")
        if slow:
            own.add_argument("--quiet", dest="progress", action="store_false", help="show no progress")
        if writes:
            own.add_argument(
                "--output", metavar="FILE", help=f"where to write (default: {writes} in the output folder)"
            )
        return own.add_argument

    add = command("init", "write a working starter study with data; never overwrite", study=False)
    add("folder", nargs="?", default=".", help="where to write it (default: here)")

    add = command("gui", "state and run a calibration on a local web page", study=False)
    add("model", nargs="?", metavar="MODEL.py", help="a Python file whose functions the page offers as the model")
    add("--port", type=_count(0), default=0, metavar="N", help="the port on 127.0.0.1 (default: a free one)")
    add("--no-browser", dest="browser", action="store_false", help="only print the page's address")

    add = command("run", "calibrate, or resume, and write the report", slow=True)
    add("--seed", type=_count(0), metavar="N", help="in place of run.seed")
    add("--max-seconds", type=_seconds, metavar="SECONDS", help="in place of run.max_seconds")
    add("--overwrite", action="store_true", help="start afresh if the output folder holds another calibration")

    command("report", "write the report of the stored result")

    _ask_where(
        command(
            "predict", "predict from the stored result, by default at the measured inputs", writes="predictions.csv"
        )
    )

    add = command("exceedance", "give the probability that a prediction lies above a limit", writes="exceedance.csv")
    add("--threshold", type=_threshold, action="append", required=True, metavar="[OUTPUT=]VALUE", help="the limit")
    _ask_where(add)

    _ask_where(
        command(
            "prior-predict", "predict from the priors alone, before any run", slow=True, writes="prior-predictions.csv"
        )
    )

    add = command("sensitivity", "find which parameters matter, by Sobol indices", slow=True, writes="sensitivity.csv")
    add("--samples", type=_count(256), metavar="N", help="the base sample (default: until the intervals are narrow)")
    add("--second-order", action="store_true", help="add the interactions of pairs")
    add("--pointwise", action="store_true", help="give each measured input rows of its own")

    add = command("design", "write the points at which to run the model, without running it", writes="design.csv")
    add("--runs", type=_count(3), metavar="N", help="in place of simulations.runs")

    add = command("simulate", "make the model's runs that are not yet stored", slow=True, writes="simulations.csv")
    add("--workers", type=_count(1), metavar="N", help="in place of simulations.workers")
    add("--retry-failed", action="store_true", help="also repeat the runs that failed")

    add = command("next", "propose more runs of the model, or rank experiments, from the stored result", slow=True)
    add("--runs", type=_count(1), metavar="N", help="how many runs to propose (default: 10)")
    add("--simulate", action="store_true", help="also make them, and write them with all earlier runs")
    add("--candidates", metavar="FILE", help="a table of inputs to rank as experiments, in place of proposing runs")
    add("--seed", type=_count(0), default=0, metavar="N", help="default: 0")
    add("--output", metavar="FILE", help="where to write (default: a CSV file in the output folder)")

    add = command("submit", "submit the study to Slurm, with the requests under [slurm]")
    add("--task", choices=("run", "simulate"), default="run", help="what the jobs do (default: run)")
    add("--seeds", type=_count(1), default=1, metavar="N", help="independent calibrations, which `report` merges")
    add("--cluster", choices=("slurm", "local"), default="slurm", help="local tries the jobs on this machine")
    add("--wait", action="store_true", help="return only when the jobs have ended")

    command("status", "say how far the runs, the calibration and the jobs have come")
    return parser
