"""Gives a result its plot, its table and its look in a notebook."""

import abc
from typing import Any

import equinox as eqx
import numpy as np

from jaxrel.core.errors import is_traced, require
from jaxrel.core.status import Result, Status

Columns = dict[str, Any]
SHOWN = 12  # rows, and columns, in a notebook
_NOTEBOOK = """\
<pre>{{ summary }}</pre><table><thead><tr>{% for name in header %}<th>{{ name }}</th>{% endfor %}</tr></thead>
{% for row in rows %}<tr>{% for cell in row %}
<td>{{ "%.4g" % cell if cell is float else cell }}</td>{% endfor %}</tr>{% endfor %}</table>
{% if rows|length < total %}
<small>{{ rows|length }} of {{ total }} rows; <code>to_pandas()</code> gives all.</small>{% endif %}"""


class Shown(eqx.Module):
    """A result that can be drawn and tabulated. A subclass gives `_draw` and `_columns`."""

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """The result as a Matplotlib figure.

        Args:
            *arguments: What to draw. The manual's page on plots gives the choices for each kind of result.
            **options: How to draw it, as on that page.
        """
        if isinstance(self, Result):
            status = self.status
            require(isinstance(status, Status), "plot takes one result: index a batch with jax.tree.map")
            require(status == Status.OK, f"there is nothing to plot: the status is {status}")
        return self._draw(*arguments, **options)

    def to_pandas(self) -> Any:
        """The result as a pandas table."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install 'jaxrel[pandas]'") from error
        return pandas.DataFrame({name: np.asarray(column) for name, column in self._columns().items()})

    @abc.abstractmethod
    def _draw(self, *arguments: Any, **options: Any) -> Any:
        """A figure from `core.figures.new`."""

    @abc.abstractmethod
    def _columns(self) -> Columns:
        """The whole table, by the titles of its columns."""

    def _excerpt(self, table: Columns) -> Columns:
        """The part of the table that a notebook shows."""
        return {name: column[:SHOWN] for name, column in list(table.items())[:SHOWN]}

    def _repr_html_(self) -> str | None:
        import jinja2

        if is_traced(self) or (isinstance(self, Result) and self.status is not Status.OK):
            return None
        table = {name: np.asarray(column).tolist() for name, column in self._columns().items()}
        shown = self._excerpt(table)
        rows = list(zip(*shown.values(), strict=True))
        template = jinja2.Template(_NOTEBOOK, autoescape=True)
        return template.render(
            summary=repr(self), header=shown, rows=rows, total=max(map(len, table.values()))
        )
