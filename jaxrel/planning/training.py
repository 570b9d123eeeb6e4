"""Fits a policy to any simulator, by the gradient of its smoothed cost (Nesterov and Spokoiny 2017).

An action is a step in the policy's weights, and changes all later beliefs. So the weights are perturbed in
mirrored pairs that meet the same luck, which gives the gradient of the cost averaged over the perturbation.
They move in axes in which the features are uncorrelated where the policy acts.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require, require_count
from jaxrel.core.functions import UserFunction
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float
from jaxrel.core.threads import in_threads
from jaxrel.planning.beliefs import Beliefs, Chain
from jaxrel.planning.policy import FEATURES, INSPECT, KNOTS, RENEW, SIZE, Policy, blank_policy, calendar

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
    """The cheapest policy that about so many `episodes` find, from each of up to three starts.

    `episode(policy, key)` is a JAX function. It returns a cost, and the marginal beliefs and the ages that
    it gave the policy in each of the last years of the life. `importance` weighs the components.
    """
    episodes, years = require_count("episodes", episodes, 1000, 1e9), require_count("years", years, 2, 500)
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
        report = lambda share: progress((number + share) / len(starts)) if progress else None
        return trainer.descend(starts[number], calls, report)

    fitted = np.array([fit(number) for number in range(len(starts))])
    best = trainer.costs(fitted, episodes // 50).argmin() if len(fitted) > 1 else 0
    return _with(blank, as_float(fitted[best]))


def _with(blank: Policy, weights: Array) -> Policy:
    return replace(blank, weights=weights[:-2].reshape(2, -1), gate=weights[-2:])


@eqx.filter_jit
def _play(episode: Episode, blank: Policy, weights: Array, key: Array, luck: Array) -> tuple[Array, ...]:
    """An episode with each row of `weights`."""
    one = lambda row: episode(_with(blank, row[0]), jax.random.fold_in(key, row[1]))
    size = int(np.clip(2 ** round(np.log2(1024 / len(blank.kinds))), 1, _BATCH))
    return jax.lax.map(one, (weights, luck), batch_size=size)


@jax.jit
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
    peaks, scores = np.asarray(calendar(np.arange(years)[:, None] / years)), np.zeros((4, SIZE))
    scores[:, 0] = -9
    for count, score in enumerate(scores, 1):
        decided = np.round(np.arange(1, count + 1) * years / (count + 1) - lead).astype(int)
        knots = peaks[decided.clip(1, years - 1)].argmax(1)
        score[len(FEATURES) + knots] = 10 / peaks.max(0)[knots]
    return scores


class _Trainer:
    def __init__(self, episode: Episode, blank: Policy, key: Array) -> None:
        self.episode, self.blank, self.key, self.used = episode, blank, key, 0
        self.random = np.random.default_rng(np.asarray(jax.random.key_data(key)))

    def play(self, weights: np.ndarray, luck: np.ndarray) -> list[Any]:
        """Rows with the same `luck` meet the same random numbers, which no earlier call has met."""
        count = -(-len(luck) // _BATCH)
        rows = np.resize(np.arange(len(luck)), (count, _BATCH))
        luck, self.used = (luck + self.used).astype("int32"), self.used + luck.max() + 1
        call = lambda some: _play(self.episode, self.blank, as_float(weights[some]), self.key, luck[some])
        return in_threads(call, rows)

    def costs(self, weights: np.ndarray, repeats: int) -> np.ndarray:
        """The mean cost of each row, on the same luck."""
        luck = np.tile(np.arange(repeats), len(weights))
        return self._costs(np.repeat(weights, repeats, 0), luck).reshape(-1, repeats).mean(1)

    def _costs(self, weights: np.ndarray, luck: np.ndarray) -> np.ndarray:
        costs = np.concatenate([part[0] for part in self.play(weights, luck)])[: len(luck)]
        require(np.isfinite(costs), "an episode's cost is not finite")
        return costs

    def starts(self, episodes: float) -> np.ndarray:
        """The best of each of three kinds of simple rule, where it is near the best of all.

        They inspect and renew by thresholds on the chance to fail; or inspect, or renew, by the calendar.
        """
        by_chance, renewals = np.zeros((7, SIZE)), np.zeros((6, SIZE))
        by_chance[:, 0], renewals[:, 0] = np.arange(2, 8.1), np.arange(0.5, 4.6, 0.8)
        by_chance[:, FEATURES.index("ln chance to fail soon")] = 1
        renewals[:, FEATURES.index("ln discounted chance to fail later")] = 1
        for scores in by_chance, renewals:
            scores[:, FEATURES.index("ln importance")] = 1
        years, never = self.blank.outlook.shape[2], -np.eye(SIZE)[:1]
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
        for stage, width in enumerate(_WIDTHS):
            axes = self.axes(weights, len(FEATURES) if stage < _PLAIN else SIZE)
            optimiser = optax.adam(optax.cosine_decay_schedule(0.4 * width, _STEPS, 0.2), b1=0.7, b2=0.95)
            place = np.zeros(len(weights))
            state, update = optimiser.init(place), jax.jit(optimiser.update)
            for step in range(_STEPS):
                change, state = update(self.gradient(weights + axes @ place, width * axes, calls), state)
                place = place + np.asarray(change)
                report((stage + (step + 1) / _STEPS) / len(_WIDTHS))
            weights = weights + axes @ place
        return weights

    def axes(self, weights: np.ndarray, size: int) -> np.ndarray:
        """Columns that each move a score by about 1 where it is positive, by the first `size` features."""
        parts = self.play(np.tile(weights, (2 * _BATCH, 1)), np.arange(2 * _BATCH))
        policy, axes = _with(self.blank, as_float(weights)), np.diag(np.r_[np.zeros(2 * SIZE), 1, 1])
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
