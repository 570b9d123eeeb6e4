"""The rules of thumb that a plan must beat: periodic campaigns, and campaigns at a threshold of reliability.

Both visit the most important components each time, and repair whatever they find.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.special import as_float
from jaxrel.lifetime.importance import criticality
from jaxrel.planning.costs import Costs
from jaxrel.planning.futures import Futures
from jaxrel.planning.trials import Draft, Trials
from jaxrel.planning.world import World

_THRESHOLDS, _COUNTS = 12, 12  # that are tried at once


def ranking(futures: Futures, costs: Costs) -> tuple[np.ndarray, np.ndarray]:
    """The components from the most important down; and for each method, a first threshold for repairs."""
    failed, thresholds = jax.device_get(_outlook(futures.part(0, min(futures.weight.shape[1], 2048)), costs))
    return criticality(futures.model.system, failed)[1], thresholds


@eqx.filter_jit
def _outlook(futures: Futures, costs: Costs) -> tuple[Array, Array]:
    """Each component's chance to fail; and what a measurement shows halfway to failure, at its median."""
    world = World(futures, costs)
    batch = world.batch(jax.tree.map(lambda a: a.reshape(futures.weight.size, *a.shape[2:]), futures.sample))
    lives = world.begin(batch.centre, batch.own, world.index, batch.start)
    fails = lives.end <= world.years[-1]
    halfway = world.condition(lives, world.index, (lives.start + lives.end.clip(max=2 * world.years[-1])) / 2)
    thresholds = [
        jnp.median(method.true_value(halfway).ravel()[::7]) if hasattr(method, "true_value") else 0
        for method in world.methods
    ]
    return fails @ futures.weight.ravel() / futures.weight.sum(), as_float(thresholds)


def baselines(trials: Trials, order: np.ndarray) -> dict[str, Draft]:
    """The best of each family on these trials."""
    usable = trials.years[:-1]  # a campaign at the very end would change nothing
    thresholds = np.zeros(len(trials.costs.methods))

    def visiting(years: Any, count: int, method: int) -> Draft:
        chances = np.zeros((len(years), trials.count, len(thresholds)))
        chances[:, order[:count], method] = 1
        return Draft(np.asarray(years, int), chances, thresholds)

    annual = lambda draft: np.exp(trials.measure([draft], 1)[0].annual.log_probability)
    none = visiting([], 0, 0)

    def at_threshold(level: float, count: int, method: int) -> Draft:
        """A campaign comes in the year before the annual probability would pass the level."""
        years: list[int] = []
        while True:
            draft = visiting(years, count, method)
            due = (annual(draft)[1:] > level) & (usable > max(years, default=0))
            if not due.any():
                return draft
            years.append(usable[due.argmax()])
            if trials.hopeless(draft, best_periodic):  # spare the work, and go on every year
                return visiting([*years, *usable[usable > years[-1]]], count, method)

    if len(usable) == 0:
        return dict.fromkeys(("none", "periodic", "threshold"), none)
    periodic = lambda interval, *rest: visiting(usable[interval - 1 :: interval], *rest)
    intervals = sorted({*np.geomspace(1, len(usable), 28).round().astype(int)})
    best_periodic, count = _search(trials, periodic, intervals, (trials.count + 1) // 2)
    # From far below what the best periodic plan reaches, up to where a single campaign is left.
    reached, highest = annual(best_periodic).max(), annual(none).max()
    low = min(reached / 4, 0.8 * (trials.limits.floor or 1), highest / 4) + 1e-30
    levels = np.geomspace(low, max(min(12 * reached, 0.9 * highest), 2 * low), _THRESHOLDS)
    return {
        "none": none,
        "periodic": best_periodic,
        "threshold": _search(trials, at_threshold, levels, count)[0],
    }


def _search(
    trials: Trials, make: Callable[..., Draft], settings: Sequence[Any] | np.ndarray, count: int
) -> tuple[Draft, int]:
    """One coordinate at a time: the setting, the number of components and the method."""
    counts = np.unique(np.geomspace(1, trials.count, 3 * _COUNTS).round().astype(int))
    place: tuple[Any, ...] = settings[len(settings) // 2], count, 0

    def along(axis: int, values: Any) -> tuple[Any, ...]:
        places = [place, *((*place[:axis], value, *place[axis + 1 :]) for value in values)]
        drafts = [make(*each) for each in places]
        best = trials.best(drafts)
        return next(each for each, draft in zip(places, drafts, strict=True) if draft.name == best.name)

    nearest = lambda values, value, most: values[np.argsort(np.abs(np.log(values / value)))[:most]]
    place = along(0, settings)
    place = along(2, range(len(trials.costs.methods)))
    place = along(1, counts[:: -max(1, len(counts) // _COUNTS)])
    for _ in range(3):
        before, place = place, along(0, nearest(np.asarray(settings), place[0], 7))
        place = along(1, nearest(counts, place[1], 5))
        if place == before:
            break
    return make(*place), place[1]
