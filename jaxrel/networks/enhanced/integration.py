"""The joint table of an envelope, by importance sampling with quasi-random points in every cell."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxrel.core.kernel import Kernel
from jaxrel.core.sobol import shifted_sobol
from jaxrel.networks.discrete.contraction import log_of
from jaxrel.networks.enhanced.declarations import FARTHEST
from jaxrel.networks.enhanced.design_points import Points
from jaxrel.networks.enhanced.integrand import Integrand
from jaxrel.networks.enhanced.proposal import Evaluate, Proposal, fit_proposal, targets_for

_NUMBERS = 2**16  # normals that are handled at once
_FEW_CELLS = 512  # with no more, bins are wide enough to hide a rare event, so it is sought in them too
_LEAST_BATCH = 1024  # points, however many normals each has
_LEAST_POINTS = 256  # in a cell
# A smooth integrand needs so much fewer points, and at least so many.
_FEWER_IF_SMOOTH = 8
_LEAST_IF_SMOOTH = 32
_DEMAND_OF_RARE = 256  # outcomes that one limit state counts for
_FULL_DEMAND = 4096  # outcomes that call for the whole allowance
_MOST_NORMALS = 2**25  # in the points of one cell
_SETS_OF_POINTS = 16  # from which the cells take theirs
_NUMBERS_SEARCHED = 2**22  # in the searches of one group of cells
# The pairs of starts of all searches are limited in all, in one cell, by their normals, and for one target.
_PAIRS_IN_ALL = 2**14
_PAIRS_IN_CELL = 256
_NORMALS_OF_PAIRS = 2**12
_PAIRS_OF_TARGET = 32
_FAR_START = 5.0  # standard deviations from the origin
_NEAR_START = 0.02  # of that distance


class CellIntegrals(NamedTuple):
    """Logarithms, with an axis for each enumerated node and then for each computed one."""

    log_sum: np.ndarray
    log_error: np.ndarray  # the standard error, as if the points were independent
    log_undefined: np.ndarray  # the part where the model gave NaN; it has the enumerated axes only


def quasi_uniform(random: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    """Sobol' points under a random digital shift, strictly inside the unit cube."""
    shift = random.integers(2**32, size=dimension, dtype=np.uint32)
    return (shifted_sobol(shift, count).T + 0.5) * 2.0**-32


def _points_in_cell(
    integrand: Integrand, cells: int, bins: tuple[int, ...], samples: int, adapts: bool
) -> int:
    """How many of the allowed `samples` each cell gets. `bins` counts the outcomes of each computed node."""
    if not integrand.dimension:
        return 1
    # With nothing hidden and nothing to count, the integrand is smooth and nearly constant.
    allowed = max(samples // cells, _LEAST_POINTS)
    if not adapts and not bins:
        allowed = max(samples // _FEWER_IF_SMOOTH // cells, _LEAST_IF_SMOOTH)
    # A few cells need less than the whole allowance, unless they are split into many or rare outcomes.
    limit_states = sum(edges is None for edges in integrand.computed)
    demand = max(math.prod(bins), _DEMAND_OF_RARE * 2 ** (limit_states**2))
    enough = max(samples * demand // _FULL_DEMAND // math.isqrt(cells), _LEAST_POINTS)
    return _power_of_two(min(allowed, enough, _MOST_NORMALS // integrand.dimension))


def integrate(
    integrand: Integrand, shape: tuple[int, ...], samples: int, random: np.random.Generator
) -> CellIntegrals:
    """The probability of the outputs' states, for every cell of an array of this `shape`."""
    cells = math.prod(shape)
    dimension = integrand.dimension
    edges = [None if given is None else np.asarray(given) for given in integrand.computed]
    bins = tuple(2 if given is None else len(given) + 1 for given in edges)
    adapts = dimension > 0 and (integrand.hides or cells <= _FEW_CELLS)
    count = _points_in_cell(integrand, cells, bins, samples, adapts)
    batch = _power_of_two(max(_NUMBERS // max(dimension, 4), _LEAST_BATCH))
    block = min(count, batch)

    # The first axis of the points chooses a component of the proposal, and the others give its normals.
    points = quasi_uniform(
        random, max(count, _power_of_two(min(cells, _SETS_OF_POINTS)) * block), dimension + 1
    )
    points = points.reshape(-1, block, dimension + 1).swapaxes(1, 2)
    choices = points[:, 0]
    normals = np.ascontiguousarray(special.ndtri(points[:, 1:]))
    evaluate = _evaluator(integrand, shape, batch)
    targets = targets_for([given is None for given in edges])
    starts = _starts(random, cells, len(targets.radii), dimension) if adapts else np.zeros((0, dimension))
    probes = random.standard_normal((len(starts) ** 2, dimension))

    totals = np.full((2, cells, math.prod(bins) + 1), -np.inf)
    numbers_of_cell = max(len(targets.radii) * len(starts), 2) * max(dimension + 1, len(starts)) ** 2
    searched_at_once = max(_NUMBERS_SEARCHED // numbers_of_cell, 1)
    for group in np.array_split(np.arange(cells), -(-cells // searched_at_once)):
        proposals = (
            fit_proposal(evaluate, group, integrand.weighted, targets, starts, probes) if adapts else None
        )
        for part in np.array_split(np.arange(len(group)), -(-len(group) * block // batch)):
            # Each cell takes its own points and mirrors them its own way, so neighbours' errors cancel.
            chosen = group[part]
            signs = random.choice([-1.0, 1.0], (len(part), dimension, 1))
            first = random.integers(len(points), size=len(part))
            for number in range(count // block):
                place = (first + number) % len(points)
                u = normals[place] * signs
                log_ratio = np.zeros(())
                if proposals is not None:
                    u, log_ratio = Proposal(*(x[part] for x in proposals)).draw(choices[place], u)
                new = _tallied(*evaluate(chosen, u), log_ratio, edges)
                totals[:, chosen] = np.logaddexp(totals[:, chosen], new)
    return _means_and_errors(totals, count, shape, bins)


def _means_and_errors(
    totals: np.ndarray, count: int, shape: tuple[int, ...], bins: tuple[int, ...]
) -> CellIntegrals:
    """The integrals, from what `_tallied` gave for `count` points in each cell."""
    log_mean, log_mean_square = totals[..., :-1] - np.log(count)
    log_undefined = totals[0, :, -1] - np.log(count)
    with np.errstate(invalid="ignore"):
        log_variance_share = log_of(np.nan_to_num(-np.expm1(2 * log_mean - log_mean_square)).clip(0))
    log_error = (log_mean_square + log_variance_share - np.log(count)) / 2
    return CellIntegrals(
        log_mean.reshape(shape + bins), log_error.reshape(shape + bins), log_undefined.reshape(shape)
    )


def _power_of_two(most: int) -> int:
    """The largest that is at `most` this."""
    return 1 << (most.bit_length() - 1)


def _starts(random: np.random.Generator, cells: int, targets: int, dimension: int) -> np.ndarray:
    """One start near the origin and the rest in opposite pairs far out: fewer if there are many cells."""
    in_cell = min(_PAIRS_IN_ALL // cells, _PAIRS_IN_CELL, _NORMALS_OF_PAIRS // dimension)
    pairs = int(np.clip(in_cell // max(targets, 1), 1, _PAIRS_OF_TARGET))
    directions = special.ndtri(quasi_uniform(random, _PAIRS_OF_TARGET, dimension))[:pairs]
    directions *= _FAR_START / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.concatenate([_NEAR_START * directions[:1], directions, -directions])


@Kernel
def _vmapped(integrand: Integrand, cells: Any, u: Any) -> tuple[Array, Array]:
    """The integrand at one batch of points, which run along the last axis."""
    return jax.vmap(integrand, in_axes=1, out_axes=1)(cells, u.clip(-FARTHEST, FARTHEST))


def _evaluator(integrand: Integrand, shape: tuple[int, ...], batch: int) -> Evaluate:
    """The integrand at any number of points, through one kernel of fixed size."""
    states = np.indices(shape, np.int32).reshape(len(shape), math.prod(shape))

    def evaluate(cells: np.ndarray, u: Points) -> tuple[np.ndarray, np.ndarray]:
        count, dimension, each = u.shape
        total = count * each
        flat = np.zeros((dimension, -(-total // batch) * batch), jnp.result_type(float))
        index = np.zeros((len(shape), flat.shape[1]), np.int32)
        flat[:, :total] = u.swapaxes(0, 1).reshape(dimension, total)
        index[:, :total] = states[:, cells].repeat(each, 1)
        parts = [
            _vmapped(integrand, index[:, n : n + batch], flat[:, n : n + batch])
            for n in range(0, total, batch)
        ]
        logs, values = (
            np.concatenate(results, axis=1, dtype=float)[:, :total] for results in zip(*parts, strict=True)
        )
        logs, values = (part.reshape(len(part), count, each).swapaxes(0, 1) for part in (logs, values))
        return logs, values

    return evaluate


def _tallied(
    logs: np.ndarray, values: np.ndarray, log_ratio: np.ndarray, edges: list[np.ndarray | None]
) -> np.ndarray:
    """For each cell, ln of the sums of the weights and of their squares, by outcome; NaN is the last one."""
    undefined = np.isnan(logs).any(1) | np.isnan(values).any(1)
    log_weight = np.nansum(logs, axis=1) + log_ratio
    top = log_weight.max(1, keepdims=True)
    top[top == -np.inf] = 0
    weight = np.exp(log_weight - top).ravel()
    outcome = np.zeros(undefined.shape, int)
    outcomes = 1
    for given, value in zip(edges, values.swapaxes(0, 1), strict=True):
        size, state = (2, value <= 0) if given is None else (len(given) + 1, np.searchsorted(given, value))
        outcome = size * outcome + state
        outcomes = size * outcomes
    flat = (np.where(undefined, outcomes, outcome) + (outcomes + 1) * np.arange(len(top))[:, None]).ravel()
    sums = [
        np.bincount(flat, w, len(top) * (outcomes + 1)).reshape(len(top), -1) for w in (weight, weight**2)
    ]
    return log_of(np.stack(sums)) + np.stack([top, 2 * top])
