"""Run torchkoh and its peers on the same posteriors, and compare effective samples a second.

    python scripts/benchmarks/benchmark.py [--peers PEER ...] [--cases CASE ...] [--seeds 3]
        [--python PEER=PATH] [--quick]

Each call adds its runs to the results, and then writes the table and the plot of all of them. `--seeds 0` only does
that. docs/benchmarks.md gives the method.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from parts import plot, results, table
from parts.cases import CASES
from parts.judging import judge
from parts.peers import PEERS, ROOT, PeerError, call, python_of, variables_of

OUTPUT = ROOT / "output"


def measure(job, python):
    """One run in a fresh process."""
    name, peer = job["peer"], PEERS[job["peer"]]
    if job["case"] in peer.cannot:
        return {"error": peer.cannot[job["case"]]}
    with tempfile.TemporaryDirectory() as scratch:
        try:
            command = [python or python_of(name, job["device"]), "-m", "parts.worker", json.dumps(job)]
            call(command, "failed", cwd=scratch, env=variables_of(name, job["device"]))
        except PeerError as error:
            return {"error": str(error)}
        facts = json.loads(Path(scratch, "facts.json").read_text())
        return judge(CASES[job["case"]], np.load(Path(scratch, "draws.npy")), facts, peer.credited)


def interpreter(text):
    name, _, path = text.partition("=")
    if name not in PEERS or not os.path.isfile(path):
        raise argparse.ArgumentTypeError(f"give one of {', '.join(PEERS)}, then =, then the path of a Python")
    return name, os.path.abspath(path)


def parse():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--device", default="cpu", help="for torchkoh and the JAX peers; the others use the CPU")
    parser.add_argument("--python", type=interpreter, action="append", default=[], metavar="PEER=PATH")
    parser.add_argument(
        "--quick", action="store_true", help="tiny runs that test the script; their figures mean nothing"
    )
    parser.add_argument(
        "--results", type=Path, default=OUTPUT / "benchmark.json", help="the table is written beside it"
    )
    parser.add_argument("--plot", type=Path, help="by default docs/images/benchmark.png, or in output/ with --quick")
    return parser.parse_args()


def main():
    arguments = parse()
    pythons, settings = dict(arguments.python), {"device": arguments.device, "quick": arguments.quick}
    for seed in range(arguments.seeds):
        for case in arguments.cases:
            for peer in arguments.peers:
                if case not in PEERS[peer].cases:
                    continue
                job = {"peer": peer, "case": case, "seed": seed, **settings}
                run = job | measure(job, pythons.get(peer))
                results.add(arguments.results, run)
                outcome = run.get("error") or f"ESS {run['ess']:,.0f} in {run['seconds']:.1f} s"
                print(f"{case}, {peer}, seed {seed}: {outcome}", *run.get("faults", []), sep="; ", file=sys.stderr)
    groups = results.grouped(arguments.results, **settings)
    if not groups:
        sys.exit(f"{arguments.results} has no runs with these settings.")
    text = table.markdown(groups)
    arguments.results.with_suffix(".md").write_text(text)
    print(text)
    folder = OUTPUT if arguments.quick else ROOT / "docs" / "images"
    plot.draw(groups, arguments.plot or folder / "benchmark.png")


if __name__ == "__main__":
    main()
