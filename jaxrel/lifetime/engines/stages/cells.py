"""A random quadrature rule over the common factors.

The factors of one layer of groups are *inner*. Given the others the groups are independent, so each inner
factor is summed by itself, on an even grid. The other factors are *outer*, and are integrated at *nodes*.
A *cell* is one node and one point of the grid.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import Uniforms, library
from jaxrel.core.special import log_normal_density
from jaxrel.lifetime.engines.stages.proposal import NormalProposal, shifted_lattices

REACH = 8.0  # of the grid under the prior, in standard deviations
_REACH_ON_SAFE_SIDE = 5.0
_WIDENING = 1.2
_MIRRORED_FROM = 4  # outer factors: a small lattice covers so many poorly, and opposite nodes cancel a trend
# In standard deviations of the integrand. The error of a shifted grid is 2 exp(-2 pi^2 / step^2): 3e-4.
_STEP = 1.5
_LOSSES_AT_ONCE = 2  # that the first grid resolves: each makes a failure steeper in the factor
_STEEPEST = 100.0  # the most that a log-likelihood counts as falling from one point to the next


class Span(NamedTuple):
    """Where the cells lie."""

    nodes: NormalProposal
    low: Float[Any, ""]
    high: Float[Any, ""]

    @staticmethod
    def prior(dimension: int) -> "Span":
        """For so many outer factors, before anything is known."""
        xp = library()
        return Span(NormalProposal.prior(dimension), xp.asarray(-REACH, float), xp.asarray(REACH, float))


class Cells(NamedTuple):
    """The inner factor of cell (n, g) is `grid[g] + shift[n]`, in every group."""

    nodes: Float[Any, "nodes outer"]
    middle: Float[Any, " outer"]  # of the nodes
    grid: Float[Any, " points"]
    shift: Float[Any, " nodes"]
    log_node: Float[Any, " nodes"]  # the prior's weights
    log_point: Float[Any, "nodes points"]
    typical: Float[Any, " nodes"]  # the weights of the fitted normal distribution; their sum averages 1


def draw_cells(span: Span, nodes: int, points: int, uniforms: Uniforms) -> Cells:
    """So many `nodes` on a shifted lattice, each with a shifted grid of so many `points`."""
    xp = library()
    dimension = len(span.nodes.mean)
    if dimension < _MIRRORED_FROM:
        lattice = shifted_lattices(uniforms, (), nodes, dimension + 1)
    else:
        half = shifted_lattices(uniforms, (), nodes // 2, dimension + 1)
        lattice = xp.stack([half, 1 - half], 1).reshape(nodes, -1)
    outer, log_node = span.nodes.place(lattice[:, :-1], _WIDENING)
    typical = xp.exp(NormalProposal.prior(dimension).place(lattice[:, :-1], _WIDENING)[1]) / nodes
    if points == 1:
        grid, shift, log_point = xp.zeros(1), xp.zeros(nodes), xp.zeros((nodes, 1))
    else:
        step = (span.high - span.low) / points
        grid = span.low + step * (np.arange(points) + 0.5)
        shift = step * (lattice[:, -1] - 0.5)
        log_point = log_normal_density(grid + shift[:, None]) + xp.log(step)
    return Cells(outer, span.nodes.mean, grid, shift, log_node - np.log(nodes), log_point, typical)


def grid_step(speed: float, curvature: Any = 1.0) -> Any:
    """The step that resolves a posterior of this `curvature`, times the chance of a few losses.

    A unit of the factor moves a component by `speed` standard deviations of its residual.
    """
    return _STEP / (curvature + _LOSSES_AT_ONCE * speed**2) ** 0.5


def surveyed_grid(
    cells: Cells,
    node: Float[Any, "windows nodes"],
    log_inner: Float[Any, "windows groups nodes points"],
    lost: Float[Any, "tables nodes points"],
) -> tuple[Float[Any, ""], Float[Any, ""], Float[Any, " windows"]]:
    """From where to where any group's posterior reaches; and its largest curvature in each window.

    It reaches less far on a side on which no unit is more likely `lost` than on the other.
    """
    xp = library()
    step = cells.grid[1] - cells.grid[0]
    log_inner = log_inner - log_inner.max(-1, keepdims=True)
    log_node = xp.log(node / node.max(-1, keepdims=True).clip(1e-30) + 1e-30)
    # In standard deviations, if the posterior were normal.
    distance = xp.sqrt(-2 * (log_inner + log_node[:, None, :, None]).max((0, 1, 2)).clip(max=0))
    halves = [
        half.mean((1, 2)) for half in (lost[..., : len(distance) // 2], lost[..., len(distance) // 2 :])
    ]

    def end(side: int) -> Any:
        reach = xp.where((halves[side > 0] > 2 * halves[side < 0]).any(), REACH, _REACH_ON_SAFE_SIDE)
        # A posterior that is still high at the end of the grid goes on beyond it.
        beyond = (reach - distance[-1 if side > 0 else 0]).clip(0)
        return side * (xp.where(distance < reach, side * cells.grid, -np.inf).max() + step / 2 + beyond)

    low, high = end(-1), end(1)
    mode = log_inner.argmax(-1)[..., None].clip(1, len(cells.grid) - 2)
    around = xp.take_along_axis(log_inner, mode + np.arange(-1, 2), -1).clip(-_STEEPEST)
    curvature = (2 * around[..., 1] - around[..., 0] - around[..., 2]) / step**2
    return low, high, (curvature * node[:, None]).sum(-1).max(-1).clip(1)
