"""The `torchkoh` command: from arguments to an exit code."""

import argparse
import io
import os
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import resources

from torchkoh.app import exits
from torchkoh.app.arguments import build_parser
from torchkoh.app.console import Console, describe_failure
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


@contextmanager
def _stopping_on_signals(console: Console) -> Iterator[None]:
    """Treat a scheduler's SIGTERM as Ctrl-C, which a run survives with its draws and its checkpoint."""

    def stop(*_: object) -> None:
        console.interrupted = True
        raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, stop) for number in numbers if signal.getsignal(number) != signal.SIG_IGN}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _carry_out(arguments: argparse.Namespace, console: Console) -> int:
    if arguments.command == "init":
        print(write_starter(arguments.folder))
        return exits.SUCCESS
    if arguments.command == "gui":
        from torchkoh.app.gui.launch import serve

        serve(arguments.model, arguments.port, browser=arguments.browser)
        return exits.SUCCESS
    from torchkoh.app import commands
    from torchkoh.app.study.study import read_study

    name = "plan" if arguments.command == "next" else arguments.command  # A function `next` would hide Python's.
    with warnings.catch_warnings():
        console.hold_warnings()
        try:
            return getattr(commands, name.replace("-", "_"))(read_study(arguments.study), arguments, console)
        finally:
            console.release_warnings()


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, by default with the process's arguments, and return its exit code."""
    parser, words = build_parser(), sys.argv[1:] if words is None else words
    if not words:
        parser.print_help(sys.stderr)
        return exits.BAD_INPUT
    arguments, console = parser.parse_args(words), Console()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _stopping_on_signals(console):
            code = _carry_out(arguments, console)
        sys.stdout.flush()
    except KeyboardInterrupt:
        console.tell("interrupted. What was stored is kept, and the same command carries on from there.")
        return exits.INTERRUPTED
    except BrokenPipeError:  # As in `torchkoh run | head`. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return exits.INTERRUPTED
    except (Exception, SystemExit) as error:
        if (complaint := describe_failure(error)) is None:
            raise
        console.tell(f"error: {complaint}")
        return exits.BAD_INPUT
    return code
