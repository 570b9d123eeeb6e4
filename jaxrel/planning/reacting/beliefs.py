"""A lower bound on the least cost of one component whose failure ends its spending.

The least cost V is concave and homogeneous in the unnormalised belief, so V(a + b) >= V(a) + V(b). The belief
after an inspection is split into multiples of stored ones, whose bounds are known from the next year, and a
remainder that is valued as if its state were seen. Waiting changes no belief, and loses nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrel.planning.reacting.splitting import split

NEVER = 1e20  # the price of what cannot be done
_RENEWALS = 3  # lives in a row, after which a new one is taken to cost nothing
_OF_NEW_LIVES = 0.4  # stored beliefs, for each of the life in place
# The stored beliefs lie on random ways. Each has its chance of an inspection in a year, and of a finding.
_LEAST_CHANCES = 0.1, 0.0
_MOST_CHANCES = 0.55, 0.8
_SOON = 3  # years
_DOOMED = 0.05  # a way ends where failure is so likely to come soon


class RelaxedPrices(NamedTuple):
    """At today's value, by the year from now."""

    failure: Float[np.ndarray, " times"]
    fee: Float[np.ndarray, " times"]  # for any work in a year
    detection: Float[np.ndarray, "methods times"]
    measurement: Float[np.ndarray, " times"]  # which is taken to show everything
    repair: Float[np.ndarray, "kinds times"]
    release: Float[np.ndarray, " times"]  # for which the component is rid of all further cost


class RelaxedLife(NamedTuple):
    """A state fails at the age that is its point's number, counted from now for the life in place."""

    roots: Float[np.ndarray, "roots points classes"]  # beliefs whose least costs are wanted
    finds: Float[np.ndarray, "methods ages points classes"]
    passes_on: Float[np.ndarray, "kinds classes classes"]


def _stored(life: RelaxedLife, most: int) -> Float[np.ndarray, "beliefs points classes"]:
    """The roots, and both results of each inspection on random ways from them."""
    methods, ages = life.finds.shape[:2]
    random = np.random.default_rng(0)
    found: dict[tuple[int, ...], np.ndarray] = {(number,): root for number, root in enumerate(life.roots)}
    for number in range(most * bool(methods)):
        way: tuple[int, ...] = (number % len(life.roots),)
        inspecting, finding = random.uniform(_LEAST_CHANCES, _MOST_CHANCES)
        for age in np.flatnonzero(random.random(ages - 1) < inspecting).tolist():
            alive = found[way][age + 1 :]
            if len(found) >= most or alive[:_SOON].sum() >= (_DOOMED if len(way) > 1 else 1) * alive.sum():
                break
            method = int(random.integers(methods))
            for result, chance in enumerate([1 - life.finds[method, age], life.finds[method, age]]):
                found[*way, age, method, result] = found[way] * chance
            way += age, method, int(random.random() < finding)
    return np.array(list(found.values()), float)


class _Bounds:
    """For a `life` that begins in each of the years `births`, side by side."""

    def __init__(self, life: RelaxedLife, births: np.ndarray, most: int) -> None:
        self.life = life
        self.times = life.finds.shape[1]
        self.when = births[:, None] + np.arange(self.times)  # by birth and age
        self.beliefs = _stored(life, most)
        # By age, over the results of each belief and method. The splits hold at any prices.
        self.is_split = np.zeros((self.times, 2 * len(life.finds) * len(self.beliefs)), bool)
        self.splits: dict[int, list[tuple[np.ndarray, ...]]] = {}

    def _by_age(self, price: np.ndarray, beyond: float = NEVER) -> np.ndarray:
        return np.where(self.when < self.times, price[..., self.when.clip(max=self.times - 1)], beyond)

    def bounds(
        self, prices: RelaxedPrices, of_new: Float[np.ndarray, "times classes"]
    ) -> Float[np.ndarray, "births roots"]:
        """On the roots' costs, given that `of_new` bounds a new life's."""
        count, points, classes = self.beliefs.shape
        failure = self._by_age(prices.failure, 0)
        fee, detection, measurement, release = map(
            self._by_age, (prices.fee, prices.detection, prices.measurement, prices.release)
        )
        repair = self._by_age(prices.repair[:, None] + self.life.passes_on @ of_new.T)
        births = len(failure)
        value = np.zeros((count, births))
        seen = np.zeros((points - self.times, classes, births))  # each state's cost, if it is known
        for age in reversed(range(self.times - 1)):
            # Over the states that are alive at this age.
            beliefs = self.beliefs[:, age + 1 :]
            waiting = np.concatenate([np.broadcast_to(failure[:, age + 1], (1, classes, births)), seen])
            mended = repair[..., age].min(0)
            measured = measurement[:, age] + np.minimum(np.minimum(waiting, mended), release[:, age])
            at_once = np.stack(np.broadcast_arrays(measured, release[:, age], *repair[..., age]), 2)

            standing = beliefs.sum((1, 2))[:, None]
            gain = value - np.tensordot(beliefs[:, 1:], seen, 2)  # of not seeing the state
            value += beliefs[:, 0].sum(1)[:, None] * failure[:, age + 1]
            value = np.minimum(value, standing * fee[:, age] + np.tensordot(beliefs, at_once, 2).min(1))
            value = np.minimum(value, standing * release[:, age])
            seen = np.minimum(waiting, np.minimum(fee[:, age] + mended, release[:, age]))

            finds = self.life.finds[:, age, age + 1 :]
            results = (beliefs[:, None, None] * np.stack([1 - finds, finds], 1)).reshape(
                -1, *beliefs.shape[1:]
            )
            price = standing[..., None] * (fee[:, age] + detection[..., age])
            later, sooner = np.tensordot(results, waiting, 2), np.tensordot(results, at_once, 2).min(1)
            may_pay = np.any(price + _both(np.minimum(later, sooner), count) < value[:, None], 2)
            wanted = may_pay.repeat(2) & np.any(later < sooner, 1)
            later += self._gained(age, wanted, results[:, 1:], gain)
            value = np.minimum(value, (price + _both(np.minimum(later, sooner), count)).min(1, initial=NEVER))
        return value[: len(self.life.roots)].T

    def _gained(
        self, age: int, wanted: Bool[np.ndarray, " results"], results: np.ndarray, gain: np.ndarray
    ) -> Float[np.ndarray, "results births"]:
        """What the stored beliefs that fit into each of the `results` add to its bound."""
        new = np.flatnonzero(wanted & ~self.is_split[age])
        if len(new) and len(self.beliefs) > len(self.life.roots) and gain.max() > 0:
            stored = self.beliefs[:, age + 2 :].reshape(len(gain), -1)
            prior = stored[: len(self.life.roots)].sum(0)
            found: Any = split(results[new].reshape(len(new), -1), stored, gain.max(1), prior)
            self.splits.setdefault(age, []).append((new, *found))
            self.is_split[age, new] = True
        gained = np.zeros((len(results), gain.shape[1]))
        for numbers, parts, amounts in self.splits.get(age, ()):
            gained[numbers] = (amounts[:, None] @ gain[parts])[:, 0]
        return gained


def _both(
    by_result: Float[np.ndarray, "results births"], beliefs: int
) -> Float[np.ndarray, "beliefs methods births"]:
    return by_result.reshape(beliefs, len(by_result) // (2 * beliefs), 2, by_result.shape[1]).sum(2)


def least_costs(
    prices: Sequence[RelaxedPrices], in_place: RelaxedLife, new: RelaxedLife | None, most: int
) -> np.ndarray:
    """For each of the `prices`, a bound on the sum over the roots of the life in place.

    It stores about `most` beliefs. The `new` life has one root, or one for each class, which is then taken as
    known. With none it costs nothing.
    """
    times = in_place.finds.shape[1]
    first = _Bounds(in_place, np.zeros(1, int), most)
    later = None if new is None else _Bounds(new, np.arange(times), round(_OF_NEW_LIVES * most))
    bounds = []
    for these in prices:
        of_new = np.zeros((times, in_place.roots.shape[2]))
        for _ in range(_RENEWALS):
            of_new[:] = 0 if later is None else later.bounds(these, of_new)
        bounds.append(first.bounds(these, of_new).sum())
    return np.array(bounds)
