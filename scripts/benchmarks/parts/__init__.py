"""The parts of benchmark.py and scaling.py. docs/benchmarks.md gives the method."""
