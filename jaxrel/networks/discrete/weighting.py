"""Likelihood weighting (Fung and Chang 1990), for networks too densely connected for exact inference."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxrel.core.errors import ReliabilityError, require, require_count
from jaxrel.core.noise import fast_key
from jaxrel.core.ratio import binomial_interval
from jaxrel.core.special import as_float
from jaxrel.core.status import Status
from jaxrel.networks.discrete.contraction import log_sum
from jaxrel.networks.discrete.elimination import Conditioned
from jaxrel.networks.discrete.evidence import Point, observed

_CHUNK = 2**15  # samples drawn at once
_FEWEST = 50  # effective samples, below which the error bars mean nothing


@dataclasses.dataclass(frozen=True)
class WeightedPosterior:
    """A sampled posterior, with a 95 % interval for each state."""

    probabilities: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    effective_samples: float
    log_evidence: float


def weighted_posterior(state: Conditioned, target: str, key: Array, samples: int) -> WeightedPosterior:
    """The posterior of `target` from forward samples, each weighted by the likelihood of the evidence."""
    samples = require_count("samples", samples, _FEWEST, 1e10)
    require(not isinstance(state.findings.get(target), Point), f"{target!r} is already in the evidence")
    random = np.random.default_rng(np.asarray(jax.random.key_data(fast_key(key))))
    steps = [_step(state, node.name) for node in state.causes([target, *state.findings])]
    states = state.nodes[target].states
    sums = np.full((2, len(states)), -np.inf)  # the logarithms of those of the weights and of their squares
    for start in range(0, samples, _CHUNK):
        drawn, log_weight = _draw(steps, random, min(_CHUNK, samples - start))
        by_state = np.where(drawn[target] == np.arange(len(states))[:, None], log_weight, -np.inf)
        sums = np.logaddexp(sums, [log_sum(by_state, 1), log_sum(2 * by_state, 1)])
    total = log_sum(sums[0])
    if total == -np.inf:
        raise ReliabilityError(Status.IMPOSSIBLE_EVIDENCE.message)
    p = np.exp(sums[0] - total)
    squares = np.exp(sums[1] - 2 * total)
    effective = 1 / squares.sum()
    # The variance of `core.ratio`, written for an indicator so that nothing cancels near a probability of 1.
    # The interval is that of a binomial sample with this variance, but never of more than the effective size.
    variance = squares * (1 - p) ** 2 + (squares.sum() - squares) * p**2
    size = np.minimum(effective, np.divide(p * (1 - p), variance, where=variance > 0, out=p + effective))
    bounds = np.asarray(jax.vmap(binomial_interval)(as_float(size * p), as_float(size * (1 - p))))
    result = WeightedPosterior(
        dict(zip(states, p.tolist(), strict=True)),
        {name: (low, high) for name, (low, high) in zip(states, bounds.tolist(), strict=True)},
        float(effective),
        float(total - np.log(samples)),
    )
    if effective < _FEWEST * (1 - 1e-9):
        raise ReliabilityError(
            f"The weights collapsed onto {effective:.1f} effective samples of {samples:,}: the evidence is "
            "too unlikely for likelihood weighting. Use more samples, or observe the common causes too.",
            result,
        )
    return result


Step = tuple[str, tuple[str, ...], np.ndarray, np.ndarray | None]


def _step(state: Conditioned, name: str) -> Step:
    """A node, its unknown parents, each row's log-likelihood, and the rows' running sums end to end."""
    axes, log = observed(state.log_table(state.nodes[name]), name, state.findings)
    parents = tuple(str(axis) for axis in axes if axis != name)
    if name not in axes:
        return name, parents, np.asarray(log), None
    log_row = np.asarray(log_sum(log, -1))
    rows = np.exp(log - np.where(log_row == -np.inf, 0, log_row)[..., None]).reshape(log_row.size, -1)
    return name, parents, log_row, rows.cumsum(1).clip(max=1) + np.arange(len(rows))[:, None]


def _draw(
    steps: list[Step], random: np.random.Generator, count: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """`count` samples of the unknown nodes, parents first, and their log-weights."""
    drawn: dict[str, np.ndarray] = {}
    log_weight = np.zeros(count)
    for name, parents, log_row, cumulative in steps:
        row = np.ravel_multi_index([drawn[parent] for parent in parents], log_row.shape) if parents else 0
        log_weight += log_row.ravel()[row]
        if cumulative is not None:
            width = cumulative.shape[1]
            place = np.searchsorted(cumulative.ravel(), row + random.random(count), side="right")
            drawn[name] = (place - row * width).clip(0, width - 1).astype(np.int32)
    return drawn, log_weight
