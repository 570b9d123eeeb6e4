"""Posterior states of the system, picked from the points of the histograms."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxrel.core.arrays import Uniforms, count_below, histogram, log, normalised, share
from jaxrel.lifetime.engines.hierarchical.histograms import point_weights, read
from jaxrel.lifetime.engines.hierarchical.source import Aim, Drawn, HistogramSource
from jaxrel.lifetime.engines.stages.cells import Cells
from jaxrel.lifetime.engines.stages.source import NO_ROW, Assignment
from jaxrel.lifetime.model.history import IMPOSSIBLE

_INSIDE = 1e-7  # a draw keeps so far from the edges of its bin, which rounding blurs
# A short life is favoured by its tail probability to minus this power, which adds 1 / (1 - power) times the
# strength to the total weight. The measured chains divide that strength, since their weights multiply.
_TAIL_POWER = 0.85
_STRENGTH = 0.15
_RAREST = 1e-10
_FLATTENING = 0.2  # a power of the posterior
# A plan pools the lines of a measured life over all nodes, so each node needs fewer.
_FINENESS_FOR_PLANS = 4
_FINENESS_LIMITS = 1 / 8, 2


def draw_states(
    source: HistogramSource,
    assignment: Assignment,
    group: Int[np.ndarray, " lives"],
    cells: Cells,
    aims: list[Aim],
    residuals: Float[np.ndarray, "states random lives"],
    uniforms: Uniforms,
    *,
    favours_failure: bool,
) -> tuple[Float[np.ndarray, "states groups"], Float[np.ndarray, " states"]]:
    """As many states at each node: their inner factors, and their log-weights.

    The `residuals` come from the prior, and those of the observed lives are replaced.
    """
    nodes = len(cells.nodes)
    node = np.arange(len(residuals)) * nodes // len(residuals)
    of_row: dict[int, list[tuple[Any, ...]]] = {}
    for life in np.flatnonzero(assignment.row[0] != NO_ROW):
        of_row.setdefault(assignment.row[0, life], []).append((life,))

    # Each reader with findings: its points, its histogram among them, its column and number, and its lives.
    observed = []
    log_inner = np.zeros((source.groups, *cells.log_point.shape)) + cells.log_point
    rows = chains = 0
    for batch, aim in zip(source.batches, aims, strict=True):
        column = np.repeat(np.arange(len(batch.shape.readers)), batch.shape.readers)
        shares_the_work = favours_failure and any(batch.shape.measured)
        fineness = np.clip(_FINENESS_FOR_PLANS / nodes, *_FINENESS_LIMITS) if shares_the_work else 1
        for drawn in source.draw(batch, aim, cells, fineness, uniforms):
            tables = read(drawn.batch, drawn.points, drawn.reading, source.years)
            readings = [(of_row[rows + i], of_one) for i, of_one in enumerate(tables.log_likelihood)]
            readings += [
                ([assignment.chains[chains + i]], one.log_likelihood) for i, one in enumerate(tables.chains)
            ]
            rows += len(tables.log_likelihood)
            chains += len(tables.chains)
            for number, (lives, log_likelihood) in enumerate(readings):
                histogram_number, reader = divmod(number, len(column))
                if any(
                    of_life.times[histogram_number, column[reader]].any() for of_life in drawn.batch.findings
                ):
                    np.add.at(
                        log_inner, group[[chain[0] for chain in lives]], log_likelihood.clip(IMPOSSIBLE)
                    )
                    observed.append((drawn, histogram_number, column[reader], reader, lives))

    inner, log_of_group = normalised(log_inner)
    log_weight = (cells.log_node + log_of_group.sum(0))[node]
    points = len(cells.grid)
    start = (np.arange(source.groups)[:, None] * nodes + node) * points
    point = count_below(inner.cumsum(-1).ravel(), start, points, uniforms(*start.shape))
    if favours_failure:  # in half of the states, one group's factor comes from a flatter distribution
        flatter = normalised(_FLATTENING * log_inner)[0]
        is_flat = (2 * source.groups * uniforms(len(node))).astype(int) == np.arange(source.groups)[:, None]
        point = np.where(
            is_flat, count_below(flatter.cumsum(-1).ravel(), start, points, uniforms(*start.shape)), point
        )
        log_weight = log_weight - np.log((1 + share(flatter, inner).ravel()[start + point].mean(0)) / 2)

    measured = sum(any(drawn.batch.shape.measured) for drawn, *_ in observed)
    picker = None
    for drawn, number, column, reader, lives in observed:
        if picker is None or picker.place != (id(drawn), number, column):
            strength = _STRENGTH / measured if favours_failure and any(drawn.batch.shape.measured) else 0
            picker = _Picker(drawn, number, column, strength, uniforms)
        picked, log_ratio = picker.pick(reader, node, point[group[[chain[0] for chain in lives]]], uniforms)
        log_weight = log_weight + log_ratio.sum(0)
        for place, slots in enumerate(drawn.batch.shape.slots):
            residuals[:, :, [chain[place] for chain in lives]] = picked[..., slots].transpose(1, 2, 0)
    return cells.grid[point.T] + cells.shift[node, None], log_weight


class _Picker:
    """Picks points of one column of one histogram: first a bin, by the reader's centre, and then within it.

    Each node has lines of its own.
    """

    def __init__(self, drawn: Drawn, number: int, column: int, strength: float, uniforms: Uniforms) -> None:
        self.place = id(drawn), number, column
        some = slice(number, number + 1)
        self.reading = type(drawn.reading)(*(field[some] for field in drawn.reading))
        self.bins = drawn.batch.shape.bins
        points = drawn.points._replace(
            length=drawn.points.length[some], log_likelihood=drawn.points.log_likelihood[some, column, None]
        )
        plain = (point_weights(points)[0][0, 0] * self.reading.line_weight[0, :, 0, :, None]).ravel()
        position = self.reading.position(points.along[some], self.bins)[0, :, 0]
        nodes, _, self.on_line = position.shape
        # A point goes to one of its two bins at random, by its share in each.
        in_node = (position + uniforms(*position.shape)).astype(int).clip(max=self.bins - 1)
        bin_of = (in_node + self.bins * np.arange(nodes)[:, None, None]).ravel()

        self.favour = np.ones(len(plain))
        if strength:
            weight = plain * self.reading.kernel(slice(1), self.bins)[0, 0].mean(0)[in_node.ravel()]
            order = np.argsort(points.failure_age[-1, number].ravel())
            self.favour[order] += (
                strength * (share(weight[order].cumsum(), weight.sum()) + _RAREST) ** -_TAIL_POWER
            )
        weight = plain * self.favour
        self.totals, self.plain_totals = (histogram(w, bin_of, nodes * self.bins) for w in (weight, plain))
        self.order = np.argsort(bin_of, kind="stable")
        self.rising = share(weight, self.totals[bin_of])[
            self.order
        ].cumsum()  # by one through each filled bin
        self.filled_before = np.cumsum(self.totals > 0) - (self.totals > 0)
        self.along = points.along[number].ravel()
        self.residuals = drawn.residuals[number].reshape(-1, drawn.residuals.shape[-1])
        self.axis = drawn.axis[number]

    def pick(self, reader: int, node: Any, point: Any, uniforms: Uniforms) -> tuple[np.ndarray, np.ndarray]:
        """For each life's `point` of the grid in each state: its residuals, and ln of their weight."""
        kernel = self.reading.kernel(slice(reader, reader + 1), self.bins)[0, 0]
        by_bin = (self.totals.reshape(-1, 1, self.bins) * kernel).cumsum(-1)
        total = by_bin[node, point, -1]
        start = (node * len(kernel) + point) * self.bins
        chosen = count_below(by_bin.ravel(), start, self.bins, uniforms(*start.shape) * total)
        within = uniforms(*start.shape).astype(float).clip(_INSIDE, 1 - _INSIDE)
        place = np.searchsorted(self.rising, self.filled_before[node * self.bins + chosen] + within)
        picked = self.order[place.clip(max=len(self.order) - 1)]
        along = self.along[picked] - self.reading.centres[0, reader, point]
        plain = (self.plain_totals.reshape(-1, self.bins) @ kernel.T)[node, point]
        return self.residuals[picked // self.on_line] + along[..., None] * self.axis, log(
            share(total, plain) / self.favour[picked]
        )
