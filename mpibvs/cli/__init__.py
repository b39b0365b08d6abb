"""The command line."""

from mpibvs.cli.entry import main

__all__ = ["main"]
