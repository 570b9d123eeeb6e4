"""Gives a result its plot, its table and its look in a notebook."""

import importlib
from typing import Any

import equinox as eqx


def _report(module: str) -> Any:
    # Loaded on first use: it knows every kind of result, and Matplotlib is slow to import.
    return importlib.import_module(f"jaxrel.report.{module}")


class Shown(eqx.Module):
    def plot(self, *arguments: Any, **options: Any) -> Any:
        """A Matplotlib figure. The manual's page on plots gives the options for each kind of result."""
        return _report("plots").plot(self, *arguments, **options)

    def to_pandas(self) -> Any:
        """A pandas table."""
        return _report("tables").to_pandas(self)

    def _repr_html_(self) -> str | None:
        return _report("tables").as_html(self)
