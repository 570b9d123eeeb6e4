"""The joint table of an envelope, by importance sampling with quasi-random points in every cell."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxrel.core.sobol import sobol_words
from jaxrel.networks.contraction import log_of
from jaxrel.networks.declarations import FARTHEST
from jaxrel.networks.design_points import Points
from jaxrel.networks.integrand import Integrand
from jaxrel.networks.proposal import Evaluate, Proposal, fit_proposal, targets_for

_NUMBERS = 2**16  # normals that are handled at once
_FEW_CELLS = 512  # with no more, bins are wide enough to hide a rare event, so it is sought in them too


class Integrals(NamedTuple):
    """Logarithms, with an axis for each enumerated node and then for each computed one."""

    log_sum: np.ndarray
    log_error: np.ndarray  # the standard error, as if the points were independent
    log_undefined: np.ndarray  # the part where the model gave NaN; it has the enumerated axes only


def quasi_uniform(random: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    """Sobol' points under a random digital shift, strictly inside the unit cube."""
    shift = random.integers(2**32, size=dimension, dtype=np.uint32)
    return ((sobol_words(dimension, count).T ^ shift) + 0.5) * 2.0**-32


def integrate(
    integrand: Integrand, shape: tuple[int, ...], samples: int, random: np.random.Generator
) -> Integrals:
    """The probability of the outputs' states, for every cell of an array of this `shape`."""
    cells, dimension = math.prod(shape), integrand.dimension
    edges = [None if given is None else np.asarray(given) for given in integrand.computed]
    bins = tuple(2 if given is None else len(given) + 1 for given in edges)
    adapt = dimension > 0 and (integrand.hides or cells <= _FEW_CELLS)
    # With nothing hidden and nothing to count, the integrand is smooth and nearly constant.
    wanted = max(samples // cells, 256) if adapt or bins else max(samples // 8 // cells, 32)
    # A few cells need less than the whole allowance, unless they are split into many or rare outcomes.
    demand = max(math.prod(bins), 256 * 2 ** sum(given is None for given in edges) ** 2)
    enough = max(samples * demand // 4096 // math.isqrt(cells), 256)
    count = _power_of_two(min(wanted, enough, 2**25 // dimension)) if dimension else 1
    batch = _power_of_two(max(_NUMBERS // max(dimension, 4), 1024))
    block = min(count, batch)
    points = quasi_uniform(random, max(count, _power_of_two(min(cells, 16)) * block), dimension + 1)
    points = points.reshape(-1, block, dimension + 1).swapaxes(1, 2)
    choices, normals = points[:, 0], np.ascontiguousarray(special.ndtri(points[:, 1:]))
    evaluate = _evaluator(integrand, shape, batch)
    targets = targets_for([given is None for given in edges])
    starts = _starts(random, cells, len(targets.radii), dimension) if adapt else np.zeros((0, dimension))
    probes = random.standard_normal((len(starts) ** 2, dimension))

    totals = np.full((2, cells, math.prod(bins) + 1), -np.inf)
    searched = max(
        2**22 // (max(len(targets.radii) * len(starts), 2) * max(dimension + 1, len(starts)) ** 2), 1
    )
    for group in np.array_split(np.arange(cells), -(-cells // searched)):
        proposals = (
            fit_proposal(evaluate, group, integrand.weighted, targets, starts, probes) if adapt else None
        )
        for part in np.array_split(np.arange(len(group)), -(-len(group) * block // batch)):
            # Each cell takes its own points and mirrors them its own way, so neighbours' errors cancel.
            own, signs = group[part], random.choice([-1.0, 1.0], (len(part), dimension, 1))
            first = random.integers(len(points), size=len(part))
            for number in range(count // block):
                place = (first + number) % len(points)
                u, log_ratio = normals[place] * signs, np.zeros(())
                if proposals is not None:
                    u, log_ratio = Proposal(*(x[part] for x in proposals)).draw(choices[place], u)
                totals[:, own] = np.logaddexp(totals[:, own], _tallied(*evaluate(own, u), log_ratio, edges))
    (log_sum, log_square), undefined = totals[..., :-1] - np.log(count), totals[0, :, -1] - np.log(count)
    with np.errstate(invalid="ignore"):
        spread = log_of(np.nan_to_num(-np.expm1(2 * log_sum - log_square)).clip(0))
    log_error = (log_square + spread - np.log(count)) / 2
    return Integrals(log_sum.reshape(shape + bins), log_error.reshape(shape + bins), undefined.reshape(shape))


def _power_of_two(most: int) -> int:
    return 1 << (most.bit_length() - 1)


def _starts(random: np.random.Generator, cells: int, targets: int, dimension: int) -> np.ndarray:
    """One start near the origin and the rest in opposite pairs far out: fewer if there are many cells."""
    pairs = int(np.clip(min(2**14 // cells, 256, 2**12 // dimension) // max(targets, 1), 1, 32))
    directions = special.ndtri(quasi_uniform(random, 32, dimension))[:pairs]
    directions *= 5 / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.concatenate([0.02 * directions[:1], directions, -directions])


@eqx.filter_jit
def _vmapped(integrand: Integrand, cells: Any, u: Any) -> tuple[Array, Array]:
    return jax.vmap(integrand, in_axes=1, out_axes=1)(cells, u.clip(-FARTHEST, FARTHEST))


def _evaluator(integrand: Integrand, shape: tuple[int, ...], batch: int) -> Evaluate:
    """The integrand at any number of points, through one kernel of fixed size."""
    states = np.indices(shape, np.int32).reshape(len(shape), math.prod(shape))

    def evaluate(cells: np.ndarray, u: Points) -> tuple[np.ndarray, np.ndarray]:
        count, dimension, each = u.shape
        total = count * each
        flat = np.zeros((dimension, -(-total // batch) * batch), jnp.result_type(float))
        index = np.zeros((len(shape), flat.shape[1]), np.int32)
        flat[:, :total], index[:, :total] = (
            u.swapaxes(0, 1).reshape(dimension, total),
            states[:, cells].repeat(each, 1),
        )
        parts = [
            _vmapped(integrand, index[:, n : n + batch], flat[:, n : n + batch])
            for n in range(0, total, batch)
        ]
        logs, values = (
            np.concatenate(results, axis=1, dtype=float)[:, :total] for results in zip(*parts, strict=True)
        )
        return logs.reshape(len(logs), count, each).swapaxes(0, 1), values.reshape(
            len(values), count, each
        ).swapaxes(0, 1)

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
    outcome, outcomes = np.zeros(undefined.shape, int), 1
    for given, value in zip(edges, values.swapaxes(0, 1), strict=True):
        size, state = (2, value <= 0) if given is None else (len(given) + 1, np.searchsorted(given, value))
        outcome, outcomes = size * outcome + state, size * outcomes
    flat = (np.where(undefined, outcomes, outcome) + (outcomes + 1) * np.arange(len(top))[:, None]).ravel()
    sums = [
        np.bincount(flat, w, len(top) * (outcomes + 1)).reshape(len(top), -1) for w in (weight, weight**2)
    ]
    return log_of(np.stack(sums)) + np.stack([top, 2 * top])
