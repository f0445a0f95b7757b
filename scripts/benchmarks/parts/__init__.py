"""The parts of benchmark.py and scaling.py. docs/benchmarks.md gives the method."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2] / "validation"))  # The problems are stated there.
