"""The command line."""

from jaxrel.cli.commands import main

__all__ = ["main"]
