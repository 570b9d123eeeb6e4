"""Fits a policy to any simulator, by the gradient of its smoothed cost (Nesterov and Spokoiny 2017).

An action is a step in the policy's weights, and changes all later beliefs. So the weights are perturbed in
mirrored pairs that meet the same luck, which gives the gradient of the cost averaged over the perturbation.
They move in axes in which the features are uncorrelated where the policy acts.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require, require_count
from jaxrel.core.functions import UserFunction
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float
from jaxrel.core.threads import in_threads
from jaxrel.planning.policies.beliefs import Beliefs, Chain
from jaxrel.planning.policies.policy import (
    FEATURES,
    INSPECT,
    KNOTS,
    RENEW,
    SIZE,
    Policy,
    blank_policy,
    calendar,
)

# From a policy and a key: the cost of one episode, and the beliefs and ages that each year began with.
Episode = Callable[[Policy, Array], tuple[Array, Array, Array]]
_BATCH = 64  # episodes to a call
_STEPS = 40  # in each stage
_WIDTHS = (0.35, 0.3, 0.25, 0.2, 0.15)  # of the perturbation in each stage
_PLAIN = 2  # stages before the calendar is fitted too
_NEAR = 1.0  # a start that costs this share more than the best may still end lower


def train_policy(
    episode: Episode,
    chain: Chain,
    start: Beliefs,
    *,
    years: int,
    key: Array,
    discount_rate: float = 0.0,
    importance: ArrayLike | None = None,
    episodes: int = 50_000,
    progress: Callable[[float], None] | None = None,
) -> Policy:
    """The cheapest policy that training finds, from each of up to three starts.

    Args:
        episode: A JAX function `episode(policy, key)`. It returns a cost, and the marginal beliefs and the
            ages that it gave the policy in each of the last years of the life.
        chain: How beliefs change.
        start: The beliefs at first.
        years: The length of the life.
        key: From `jax.random.key(seed)`.
        discount_rate: Yearly, such as 0.02.
        importance: How much each component matters to the structure; by default all alike.
        episodes: About how many to train on.
        progress: It is called with the share of the work that is done, from 0 to 1.

    Returns:
        The policy.
    """
    episodes = require_count("episodes", episodes, 1000, 1e9)
    years = require_count("years", years, 2, 500)
    weight = jnp.ones(len(chain.kinds)) if importance is None else as_float(importance)
    require(weight.shape == chain.kinds.shape, "give one importance for each component")
    blank = blank_policy(chain, start.factor, years, as_float(1 / (1 + discount_rate)), weight)
    key = fast_key(key)
    trainer = _Trainer(
        UserFunction(episode, "episode").fingerprinted(UserFunction.__call__, blank, key), blank, key
    )
    calls = max(2, round(0.92 * episodes / (_BATCH * _STEPS * len(_WIDTHS))))
    starts = trainer.starts(0.08 * episodes)

    def fit(number: int) -> np.ndarray:
        def report(share: float, number: int = number) -> None:
            return progress((number + share) / len(starts)) if progress else None

        return trainer.descend(starts[number], calls, report)

    fitted = np.array([fit(number) for number in range(len(starts))])
    best = trainer.costs(fitted, episodes // 50).argmin() if len(fitted) > 1 else 0
    return _with(blank, as_float(fitted[best]))


def _with(blank: Policy, weights: Array) -> Policy:
    return replace(blank, weights=weights[:-2].reshape(2, -1), gate=weights[-2:])


@Kernel
def _play(episode: Episode, blank: Policy, weights: Array, key: Array, streams: Array) -> tuple[Array, ...]:
    """An episode with each row of `weights`."""

    def one(row: tuple[Array, Array]) -> Any:
        return episode(_with(blank, row[0]), jax.random.fold_in(key, row[1]))

    size = int(np.clip(2 ** round(np.log2(1024 / len(blank.kinds))), 1, _BATCH))
    return jax.lax.map(one, (weights, streams), batch_size=size)


@Kernel
def _moments(policy: Policy, beliefs: Array, ages: Array) -> Array:
    years = policy.outlook.shape[2]
    features = jax.vmap(jax.vmap(policy.features), (0, 0, None))(
        beliefs, ages, jnp.arange(years)[-ages.shape[1] :]
    )
    actions = jax.vmap(jax.vmap(policy.act))(features)
    table = jnp.stack([column.reshape(*ages.shape[:2], -1) + 0 * ages for column in features], axis=-1)
    weight = jnp.stack([actions == INSPECT, actions == RENEW]) + 1e-4  # some weight, should it never act
    return jnp.einsum("aeti,etif,etig->afg", weight / weight.sum((1, 2, 3), keepdims=True), table, table)


def _calendars(years: int, lead: int) -> np.ndarray:
    """Scores that are positive `lead` years before one to four evenly spaced times of the life."""
    peaks = np.asarray(calendar(np.arange(years)[:, None] / years))
    scores = np.zeros((4, SIZE))
    scores[:, 0] = -9
    for count, score in enumerate(scores, 1):
        decided = np.round(np.arange(1, count + 1) * years / (count + 1) - lead).astype(int)
        knots = peaks[decided.clip(1, years - 1)].argmax(1)
        score[len(FEATURES) + knots] = 10 / peaks.max(0)[knots]
    return scores


class _Trainer:
    def __init__(self, episode: Episode, blank: Policy, key: Array) -> None:
        self.episode = episode
        self.blank = blank
        self.key = key
        self.used = 0
        self.random = np.random.default_rng(np.asarray(jax.random.key_data(key)))

    def play(self, weights: np.ndarray, streams: np.ndarray) -> list[Any]:
        """Rows with the same `streams` meet the same random numbers, which no earlier call has met."""
        count = -(-len(streams) // _BATCH)
        rows = np.resize(np.arange(len(streams)), (count, _BATCH))
        streams, self.used = (streams + self.used).astype("int32"), self.used + streams.max() + 1

        def call(some: Any) -> Any:
            return _play(self.episode, self.blank, as_float(weights[some]), self.key, streams[some])

        return in_threads(call, rows)

    def costs(self, weights: np.ndarray, repeats: int) -> np.ndarray:
        """The mean cost of each row, on the same luck."""
        streams = np.tile(np.arange(repeats), len(weights))
        return self._costs(np.repeat(weights, repeats, 0), streams).reshape(-1, repeats).mean(1)

    def _costs(self, weights: np.ndarray, streams: np.ndarray) -> np.ndarray:
        costs = np.concatenate([part[0] for part in self.play(weights, streams)])[: len(streams)]
        require(np.isfinite(costs), "an episode's cost is not finite")
        return costs

    def starts(self, episodes: float) -> np.ndarray:
        """The best of each of three kinds of simple rule, where it is near the best of all.

        They inspect and renew by thresholds on the chance to fail; or inspect, or renew, by the calendar.
        """
        by_chance = np.zeros((7, SIZE))
        renewals = np.zeros((6, SIZE))
        by_chance[:, 0] = np.arange(2, 8.1)
        renewals[:, 0] = np.arange(0.5, 4.6, 0.8)
        by_chance[:, FEATURES.index("ln chance to fail soon")] = 1
        renewals[:, FEATURES.index("ln discounted chance to fail later")] = 1
        for scores in by_chance, renewals:
            scores[:, FEATURES.index("ln importance")] = 1
        years = self.blank.outlook.shape[2]
        never = -np.eye(SIZE)[:1]
        kinds = (by_chance, renewals), (_calendars(years, 1), renewals), (never, _calendars(years, 0))
        rules = [np.array([np.r_[a, b, 0, 0] for a, b in itertools.product(*kind)]) for kind in kinds]
        best = np.array([self._best(weights, episodes / 2) for weights in rules])
        costs = self.costs(best, max(1, int(episodes / 8)))
        return best[costs <= costs.min() + _NEAR * abs(costs.min())]

    def _best(self, weights: np.ndarray, episodes: float) -> np.ndarray:
        """By successive halving."""
        for kept in (12, 4, 1):
            if len(weights) > kept:
                costs = self.costs(weights, max(1, int(episodes / 3 / len(weights))))
                weights = weights[np.argsort(costs)[:kept]]
        return weights[0]

    def descend(self, weights: np.ndarray, calls: int, report: Callable[[float], None]) -> np.ndarray:
        import optax  # it is slow to import, and every command imports this module

        for stage, width in enumerate(_WIDTHS):
            axes = self.axes(weights, len(FEATURES) if stage < _PLAIN else SIZE)
            optimiser = optax.adam(optax.cosine_decay_schedule(0.4 * width, _STEPS, 0.2), b1=0.7, b2=0.95)
            place = np.zeros(len(weights))
            state = optimiser.init(place)
            update = jax.jit(optimiser.update)
            for step in range(_STEPS):
                change, state = update(self.gradient(weights + axes @ place, width * axes, calls), state)
                place = place + np.asarray(change)
                report((stage + (step + 1) / _STEPS) / len(_WIDTHS))
            weights = weights + axes @ place
        return weights

    def axes(self, weights: np.ndarray, size: int) -> np.ndarray:
        """Columns that each move a score by about 1 where it is positive, by the first `size` features."""
        parts = self.play(np.tile(weights, (2 * _BATCH, 1)), np.arange(2 * _BATCH))
        policy = _with(self.blank, as_float(weights))
        axes = np.diag(np.r_[np.zeros(2 * SIZE), 1, 1])
        moments = np.mean([np.asarray(_moments(policy, *part[1:]), float) for part in parts], axis=0)
        for row, moment in enumerate(moments[:, :size, :size]):
            # A feature that hardly varies there would otherwise get a wild weight.
            ridge = np.diag(np.r_[0, np.full(len(FEATURES) - 1, 0.03), np.full(KNOTS, 0.02)][:size])
            block = slice(row * SIZE, row * SIZE + size)
            axes[block, block] = (
                np.linalg.inv(np.linalg.cholesky(moment + ridge)).T * np.r_[1, [0.5] * (size - 1)]
            )
        return axes

    def gradient(self, weights: np.ndarray, axes: np.ndarray, calls: int) -> np.ndarray:
        pairs = calls * _BATCH // 2
        noise = self.random.standard_normal((pairs, len(weights)))
        costs = self._costs(weights + np.vstack([noise, -noise]) @ axes.T, np.tile(np.arange(pairs), 2))
        return (costs[:pairs] - costs[pairs:]) @ noise / np.abs(costs).sum().clip(1e-30)
