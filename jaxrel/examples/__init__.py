"""The shipped examples."""

from jaxrel.examples.cases import load, names

__all__ = ["load", "names"]
