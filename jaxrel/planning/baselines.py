"""The rules of thumb that a plan must beat: periodic campaigns, and campaigns at a threshold of reliability.

Both visit the most important components each time, and repair whatever they find.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float
from jaxrel.lifetime.importance import criticality
from jaxrel.observations import ThicknessGauge
from jaxrel.planning.costs import Costs
from jaxrel.planning.futures import Futures
from jaxrel.planning.simulator import Simulator
from jaxrel.planning.trials import CandidateSchedule, Trials

# that are tried at once
_THRESHOLDS = 12
_COUNTS = 12


def ranking(futures: Futures, costs: Costs) -> tuple[np.ndarray, np.ndarray]:
    """The components from the most important down; and for each method, a first threshold for repairs."""
    failed, thresholds = jax.device_get(_outlook(futures.part(0, min(futures.weight.shape[1], 2048)), costs))
    return criticality(futures.model.system, failed)[1], thresholds


@Kernel
def _outlook(futures: Futures, costs: Costs) -> tuple[Array, Array]:
    """Each component's chance to fail; and what a measurement shows halfway to failure, at its median."""
    simulator = Simulator(futures, costs)
    batch = simulator.batch(
        jax.tree.map(lambda a: a.reshape(futures.weight.size, *a.shape[2:]), futures.sample)
    )
    lives = simulator.begin(batch.centre, batch.residuals, simulator.index, batch.start)
    fails = lives.end <= simulator.years[-1]
    halfway = simulator.condition(
        lives, simulator.index, (lives.start + lives.end.clip(max=2 * simulator.years[-1])) / 2
    )

    def first_threshold(method: Any) -> Array | int:
        if not hasattr(method, "true_value"):
            return 0
        shown = halfway.damage if isinstance(method, ThicknessGauge) else method.true_value(halfway)
        return jnp.median(shown.ravel()[::7])

    thresholds = list(map(first_threshold, simulator.methods))
    return fails @ futures.weight.ravel() / futures.weight.sum(), as_float(thresholds)


def baselines(trials: Trials, order: np.ndarray) -> dict[str, CandidateSchedule]:
    """The best of each family on these trials."""
    usable = trials.years[:-1]  # a campaign at the very end would change nothing
    thresholds = np.zeros(len(trials.costs.methods))

    def visiting(years: Any, count: int, method: int) -> CandidateSchedule:
        chances = np.zeros((len(years), trials.count, len(thresholds)))
        chances[:, order[:count], method] = 1
        return CandidateSchedule(np.asarray(years, int), chances, thresholds)

    def annual(candidate: CandidateSchedule) -> np.ndarray:
        return np.exp(trials.measure([candidate], 1)[0].annual.log_probability)

    none = visiting([], 0, 0)

    def at_threshold(level: float, count: int, method: int) -> CandidateSchedule:
        """A campaign comes in the year before the annual probability would pass the level."""
        years: list[int] = []
        while True:
            candidate = visiting(years, count, method)
            due = (annual(candidate)[1:] > level) & (usable > max(years, default=0))
            if not due.any():
                return candidate
            years.append(usable[due.argmax()])
            if trials.hopeless(candidate, best_periodic):  # spare the work, and go on every year
                return visiting([*years, *usable[usable > years[-1]]], count, method)

    if len(usable) == 0:
        return dict.fromkeys(("none", "periodic", "threshold"), none)

    def periodic(interval: int, *rest: Any) -> CandidateSchedule:
        return visiting(usable[interval - 1 :: interval], *rest)

    intervals = sorted({*np.geomspace(1, len(usable), 28).round().astype(int)})
    best_periodic, count = _search(trials, periodic, intervals, (trials.count + 1) // 2)
    # From far below what the best periodic plan reaches, up to where a single campaign is left.
    reached = annual(best_periodic).max()
    highest = annual(none).max()
    low = min(reached / 4, 0.8 * (trials.limits.max_probability or 1), highest / 4) + 1e-30
    levels = np.geomspace(low, max(min(12 * reached, 0.9 * highest), 2 * low), _THRESHOLDS)
    return {
        "none": none,
        "periodic": best_periodic,
        "threshold": _search(trials, at_threshold, levels, count)[0],
    }


def _search(
    trials: Trials, make: Callable[..., CandidateSchedule], settings: Sequence[Any] | np.ndarray, count: int
) -> tuple[CandidateSchedule, int]:
    """One coordinate at a time: the setting, the number of components and the method."""
    counts = np.unique(np.geomspace(1, trials.count, 3 * _COUNTS).round().astype(int))
    place: tuple[Any, ...] = settings[len(settings) // 2], count, 0

    def along(axis: int, values: Any) -> tuple[Any, ...]:
        places = [place, *((*place[:axis], value, *place[axis + 1 :]) for value in values)]
        candidates = [make(*each) for each in places]
        best = trials.best(candidates)
        return next(
            each for each, candidate in zip(places, candidates, strict=True) if candidate.name == best.name
        )

    def nearest(values: np.ndarray, value: float, most: int) -> np.ndarray:
        return values[np.argsort(np.abs(np.log(values / value)))[:most]]

    place = along(0, settings)
    place = along(2, range(len(trials.costs.methods)))
    place = along(1, counts[:: -max(1, len(counts) // _COUNTS)])
    for _ in range(3):
        before = place
        place = along(0, nearest(np.asarray(settings), place[0], 7))
        place = along(1, nearest(counts, place[1], 5))
        if place == before:
            break
    return make(*place), place[1]
