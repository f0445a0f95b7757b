"""The exit codes of the `torchkoh` command."""

SUCCESS = 0
BAD_INPUT = 2
NOT_CONVERGED = 3
OUT_OF_TIME = 4
INTERRUPTED = 130
