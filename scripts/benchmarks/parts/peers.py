"""Who takes part, and the environment of each."""

import os
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

from parts.cases import CASES, PAPER

ROOT = Path(__file__).resolve().parents[3]
IMPORT_PATH = os.pathsep.join(str(ROOT / "scripts" / folder) for folder in ("benchmarks", "validation"))
"""Where a fresh process finds these parts and the reference problems."""
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
TWO_CHAINS = {**ONE_THREAD, "XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_ENABLE_X64": "1"}


@dataclass(frozen=True)
class Peer:
    """`module` drives it on its `cases`. A `credited` peer's runs count even if they are too short to pass the checks.

    `baseline` is the torchkoh run with which it is compared, where that run has the case.
    """

    label: str
    module: str
    packages: tuple = ()
    variables: dict = field(default_factory=dict)
    credited: bool = False
    cannot: dict = field(default_factory=dict)
    cases: tuple = PAPER
    baseline: str = "torchkoh"


PEERS = {
    "torchkoh": Peer("torchkoh", "run_torchkoh"),
    "default": Peer("torchkoh at the default ess", "run_torchkoh", cases=tuple(CASES), baseline="default"),
    "emcee": Peer("torchkoh, emcee", "run_torchkoh"),
    "acbici": Peer("ACBICI", "run_acbici", ("ACBICI==2.2.0", "pyDOE==0.3.8"), ONE_THREAD, credited=True),
    "numpyro": Peer(
        "JAX, NumPyro NUTS", "run_numpyro", ("numpyro==0.22.0", "jax==0.10.2"), TWO_CHAINS, cases=tuple(CASES)
    ),
    "kohgpjax": Peer(
        "KOH-GPJax",
        "run_kohgpjax",
        ("kohgpjax==0.4.2",),
        TWO_CHAINS,
        cannot=dict.fromkeys(("gravity-A", "gravity-C"), "cannot express it: it needs runs, and calls no model"),
    ),
    "nautilus": Peer(
        "nautilus",
        "run_nautilus",
        ("nautilus-sampler==1.0.6",),
        ONE_THREAD,
        cases=("gravity-A", "gravity-C", "bananas"),
        baseline="default",
    ),
}


class PeerError(Exception):
    """A peer could not be installed or run."""


def call(command, failure, **options):
    """Run a command quietly. If it fails, show the end of its output and raise with the last line."""
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)
    except OSError as error:
        raise PeerError(f"{failure}: {error.strerror}") from error
    if done.returncode:
        print(done.stdout[-2000:], file=sys.stderr)
        last = done.stdout.strip().rpartition("\n")[2][:120] or f"exit status {done.returncode}"
        raise PeerError(f"{failure}: {last}")


def python_of(name, device):
    """The peer's interpreter. Its environment is made under .peers/ on first use."""
    packages = PEERS[name].packages
    if not packages:
        return sys.executable
    if device.startswith("cuda") and PEERS[name].variables is TWO_CHAINS:
        packages += ("jax[cuda12]",)
    home = ROOT / ".peers" / name
    python, installed = home / "bin" / "python", home / "installed.txt"
    if not installed.exists() or tuple(installed.read_text().split()) != packages:
        print(f"Installing {' '.join(packages)} in {home}", file=sys.stderr)
        call([sys.executable, "-m", "venv", "--clear", home], "could not be installed")
        call([python, "-m", "pip", "install", "--quiet", *packages], "could not be installed")
        installed.write_text("\n".join(packages))
    return python


def variables_of(name, device):
    platform = "cuda" if device.startswith("cuda") else "cpu"
    return {**os.environ, **PEERS[name].variables, "PYTHONPATH": IMPORT_PATH, "JAX_PLATFORMS": platform}
