"""`python -m torchkoh`, the same as the `torchkoh` command."""

from torchkoh.app.command_line import main

if __name__ == "__main__":
    raise SystemExit(main())
