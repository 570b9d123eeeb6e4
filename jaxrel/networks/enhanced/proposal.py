"""Where to sample each cell: a mixture of normals at the mode of its weight and at its design points.

A rough centre costs only variance, since the importance weights are exact whatever the centres are.

It stays apart from the mixture of `reliability.mixture`, which is refitted to its own samples: an envelope
has thousands of cells, each with too few samples for that.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.networks.enhanced.design_points import LONGEST_STEP, Points, explore, length, shortened

# From cells' numbers and points to the random outputs' log-weights and the computed outputs' values.
Evaluate = Callable[[np.ndarray, Points], tuple[np.ndarray, np.ndarray]]
_TAIL_RADII = (2.5, 5.0)  # at which both tails of a computed continuous node are sampled
_BODY = 0.45  # the share of the samples at the mode
_TARGETS = 0.45  # at the design points
_WIDE = 0.1  # and from a wide normal, which bounds the weights
_MOST_WIDENING = 1.5  # that normal's spread is 1 plus this at most,
_WIDENING = 3.0  # and plus this over the root of the dimension
_LEAST_SHARE = 1e-3  # of a design point, to get a component
_STEPS = 30  # of the search for the mode, at most
_DIFFERENCE = 0.02  # standard deviations, for a gradient
_SECOND_DIFFERENCE = 0.1  # for a curvature, which rounding harms more
_SETTLED = 0.1  # a Newton step of so many posterior standard deviations ends the search
_STUCK = 1e-3  # as does a refused step that was halved to this


class Targets(NamedTuple):
    """Regions that plain sampling would miss. `signs` picks the computed outputs that must be low or high.

    With a radius, the target is the most extreme point at that distance. Without, it is the nearest point at
    which the limit states of sign 1 have left the state that they have at the mode, and the others kept it.
    """

    signs: Float[np.ndarray, "targets computed"]
    radii: Float[np.ndarray, " targets"]


class Proposal(NamedTuple):
    """u = mode + axes @ (centre + normal), or else mode + a wide normal, which bounds the weights."""

    mode: Float[np.ndarray, "cells dimension"]
    axes: Float[np.ndarray, "cells weighted weighted"]
    centres: Float[np.ndarray, "cells centres dimension"]
    shares: Float[np.ndarray, "cells centres+1"]

    def draw(self, choices: Float[np.ndarray, "cells points"], normals: Points) -> tuple[Points, np.ndarray]:
        """Samples from uniform `choices`, and ln of the standard normal's density over the mixture's."""
        cells, count, dimension = self.centres.shape
        width = 1 + min(_MOST_WIDENING, _WIDENING / dimension**0.5)
        rows = np.arange(cells)[:, None]
        part = np.sum(choices[:, None] > self.shares.cumsum(1)[:, :-1, None], axis=1, dtype=np.int16)
        places = np.minimum(part, count - 1) + rows * count
        centres = self.centres.reshape(-1, dimension).T.take(places, axis=1).swapaxes(0, 1)
        offset = np.where((part == count)[:, None], width * normals, _mapped(self.axes, centres + normals))
        z = _mapped(np.linalg.inv(self.axes), offset)
        u = self.mode[..., None] + offset

        def square(x: np.ndarray) -> np.ndarray:
            return np.einsum("cdn,cdn->cn", x, x) / 2

        with np.errstate(divide="ignore"):
            exponents = self.centres @ z
            exponents += (np.log(self.shares[:, :-1]) - np.sum(self.centres**2, axis=2) / 2)[..., None]
        top = exponents.max(1)
        exponents -= top[:, None]
        terms = np.exp(np.maximum(exponents, -80, dtype=np.float32)).sum(1)
        log_near = np.log(terms) + top - square(z) - np.linalg.slogdet(self.axes)[1][:, None]
        log_wide = np.log(self.shares[:, -1:]) - square(offset) / width**2 - dimension * np.log(width)
        top = np.maximum(log_near, log_wide)
        return u, -square(u) - top - np.log1p(np.exp(-np.abs(log_near - log_wide), dtype=np.float32))


def targets_for(limit_states: list[bool]) -> Targets:
    """Both tails of each continuous output, and every combination of the limit states."""
    choices = itertools.product(*([-1, 1] if is_limit else [0] for is_limit in limit_states))
    rows = [(np.array(chosen), 0.0) for chosen in choices if 1 in chosen]
    for unit in np.eye(len(limit_states))[~np.array(limit_states, bool)]:
        rows += [(sign * unit, radius) for sign in (1, -1) for radius in _TAIL_RADII]
    signs = np.reshape([row[0] for row in rows], (len(rows), len(limit_states)))
    return Targets(signs, np.array([row[1] for row in rows]))


@np.errstate(all="ignore")
def fit_proposal(
    evaluate: Evaluate,
    cells: np.ndarray,
    weighted: int,
    targets: Targets,
    starts: Float[np.ndarray, "starts dimension"],
    probes: Float[np.ndarray, "probes dimension"],
) -> Proposal:
    """Each cell's proposal: a normal at the mode of its weight, and one at each design point of the
    `targets`.

    `weighted` is the number of leading normals on which the weight depends.
    """
    dimension = starts.shape[1]
    shape = (len(cells), len(targets.radii))
    mode, axes = _laplace(evaluate, cells, weighted, dimension)
    centres = np.zeros((len(cells), 1, dimension))
    shares = np.full((len(cells), 1), _BODY)
    if len(targets.radii):
        failing = evaluate(cells, mode[..., None])[1][:, None, :, 0] <= 0
        signs = targets.signs * np.where(failing & (targets.radii[:, None] == 0), -1, 1)

        def margin(pairs: np.ndarray, z: Points) -> np.ndarray:
            cell, target = np.divmod(pairs, len(targets.radii))
            values = evaluate(cells[cell], mode[cell, :, None] + _mapped(axes[cell], z))[1]
            return np.where(
                signs[cell, target, :, None] != 0, signs[cell, target, :, None] * values, -np.inf
            ).max(1)

        points, found = explore(margin, np.tile(targets.radii, len(cells)), starts, probes)
        points = points.reshape(*shape, -1, dimension)
        found = found.reshape(*shape, -1)
        # A farther point gets a smaller share, but more than its probability.
        share = np.where(found, np.exp(-np.sum(points**2, axis=3) / 4), 0)
        share = np.nan_to_num(share / share.sum(2, keepdims=True)).reshape(len(cells), -1)
        used = np.argsort(-share, axis=1)[:, : np.sum(share > _LEAST_SHARE, axis=1).max()]
        rows = np.arange(len(cells))[:, None]
        centres = np.concatenate([centres, points.reshape(len(cells), -1, dimension)[rows, used]], axis=1)
        shares = np.concatenate([shares, share[rows, used] * _TARGETS / len(targets.radii)], axis=1)
    shares = np.pad(shares, ((0, 0), (0, 1)), constant_values=_WIDE)
    return Proposal(mode, axes, centres, shares / shares.sum(1, keepdims=True))


def _mapped(matrices: np.ndarray, x: Points) -> Points:
    """Each cell's matrix applied to the leading coordinates."""
    size = matrices.shape[1]
    return np.concatenate([matrices @ x[:, :size], x[:, size:]], axis=1) if size else x


def _laplace(
    evaluate: Evaluate, cells: np.ndarray, size: int, dimension: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mode of the weighted normal, and a root of its covariance there.

    Newton's method, with each output's log-weight taken to curve only along its own gradient.
    """
    mode = np.zeros((len(cells), dimension))
    axes = np.tile(np.eye(size), (len(cells), 1, 1))
    trial = mode.copy()
    lowest = np.full(len(cells), np.inf)
    active = np.arange(len(cells) if size else 0)
    unit = np.eye(dimension, size)
    stencil = _DIFFERENCE * np.concatenate([unit, -unit, np.zeros((dimension, 1))], axis=1)
    for _ in range(_STEPS):
        if len(active) == 0:
            break
        u = trial[active]
        logs = evaluate(cells[active], u[..., None] + stencil)[0]
        centre = logs[..., -1]
        gradients = (logs[..., :size] - logs[..., size:-1]) / (2 * _DIFFERENCE)
        along = np.nan_to_num(gradients / length(gradients)[..., None]).swapaxes(1, 2)
        offsets = _SECOND_DIFFERENCE * unit @ np.concatenate([along, -along], axis=2)
        sides = evaluate(cells[active], u[..., None] + offsets)[0]
        bend = (
            2 * centre - sum(np.diagonal(side, 0, 1, 2) for side in np.split(sides, 2, axis=2))
        ) / _SECOND_DIFFERENCE**2
        energy = length(u) ** 2 / 2 - centre.sum(1)
        better = (energy <= lowest[active]) & np.isfinite(energy + bend.sum(1) + gradients.sum((1, 2)))
        scaled = along * np.sqrt(np.where(better[:, None], bend, 0).clip(0, 1e10))[:, None]
        curvatures, directions = np.linalg.eigh(np.eye(size) + scaled @ scaled.swapaxes(1, 2))
        root = directions / np.sqrt(curvatures)[:, None]
        pull = np.einsum("cij,ci->cj", root, gradients.sum(1) - u[:, :size])
        taken = active[better]
        mode[taken] = u[better]
        axes[taken] = root[better]
        lowest[taken] = energy[better]
        ahead = u + shortened(np.einsum("cij,cj->ci", root, pull), LONGEST_STEP) @ unit.T
        trial[active] = np.where(better[:, None], ahead, (u + mode[active]) / 2)
        active = active[np.where(better, length(pull) > _SETTLED, length(u - mode[active]) > _STUCK)]
    return mode, axes
