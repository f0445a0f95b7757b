"""Calibrate a separate program that fails on some runs, from the design to the report.

python examples/external_program.py [--dask]

The program cools a hot plate. The measurements were made with it, at a convection coefficient of 25 W/(m2 K) and an
emissivity of 0.6, with noise of 2 K. Run this again, or kill it first: no finished run is repeated.
"""

import sys
from pathlib import Path

import torchkoh as koh

data = Path(__file__).parent / "data" / "cooling"
output = Path("output/external_program")
solver = koh.Command(
    [sys.executable, data / "solver.py", "case.txt"],
    template=data / "case.txt.template",
    output="result.txt",
    timeout=60,
)
model = koh.Model(
    solver,
    parameters={"convection": koh.Uniform(10, 45), "emissivity": koh.Uniform(0.3, 0.95)},
    inputs=["time"],
    outputs=["temperature"],
)


def simulate_on_dask(design):
    from dask.distributed import Client

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        return koh.simulate(model, design, directory=output / "runs", executor=client)


def main():
    design = koh.design(model, data / "experiments.csv", runs=64, method="sobol")
    runs = simulate_on_dask(design) if "--dask" in sys.argv else koh.simulate(model, design, directory=output / "runs")
    print(f"{runs.temperature.isna().sum()} of {len(runs)} runs failed:\n{runs[runs.temperature.isna()]}\n")
    surrogate = koh.Surrogate(fit="modular")
    result = koh.Calibration(model, data / "experiments.csv", simulations=runs, surrogate=surrogate).run(seed=0)
    print(result)
    result.report(output / "report.html")
    print(f"\nThe runs and the report are in {output}")


if __name__ == "__main__":  # Dask's workers import this file.
    main()
