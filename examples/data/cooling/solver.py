"""A stand-alone program: the temperature of a plate that cools by convection and radiation.

python solver.py CASE

It reads `name = value` lines from CASE and writes result.txt. Like many solvers it has a limit of its own, and stops
with an error when the plate cools too fast for its fixed time step.
"""

import sys
from pathlib import Path

AMBIENT, START, CAPACITY, STEFAN_BOLTZMANN, STEPS = 293.0, 900.0, 8000.0, 5.67e-8, 400

lines = [line.partition("#")[0].split("=") for line in Path(sys.argv[1]).read_text().splitlines()]
case = {line[0].strip(): float(line[1]) for line in lines if len(line) == 2}
temperature, step = START, case["duration"] / STEPS
for _ in range(STEPS):
    loss = case["convection"] * (temperature - AMBIENT)
    loss += case["emissivity"] * STEFAN_BOLTZMANN * (temperature**4 - AMBIENT**4)
    if (change := step * loss / CAPACITY) > 4.5:
        sys.exit("error: the time step is too long for this rate of cooling")
    temperature -= change
Path("result.txt").write_text(f"steps = {STEPS}\ntemperature = {temperature:.6f} K\n")
