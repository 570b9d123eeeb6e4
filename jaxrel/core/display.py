"""Gives a result its plot, its table and its look in a notebook.

These are the only imports against the order of the packages, and the import rules list them. They are made
on first use: `report` knows every kind of result, and Matplotlib is slow to import.
"""

from typing import Any

import equinox as eqx


class Shown(eqx.Module):
    """A result that can be drawn and tabulated."""

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """Draw the result.

        Args:
            *arguments: What to draw. The manual's page on plots gives the choices for each kind of result.
            **options: Likewise.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: If the result has nothing of that name to draw.
        """
        from jaxrel.report import plots

        return plots.plot(self, *arguments, **options)

    def to_pandas(self) -> Any:
        """Tabulate the result.

        Returns:
            A pandas table.
        """
        from jaxrel.report import tables

        return tables.to_pandas(self)

    def _repr_html_(self) -> str | None:
        from jaxrel.report import tables

        return tables.as_html(self)
