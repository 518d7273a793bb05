"""The `cphd` command: it parses, calls and prints. Commands import the library only when they run."""

from cphd_cli.app import main

__all__ = ["main"]
