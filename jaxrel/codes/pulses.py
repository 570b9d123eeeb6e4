"""Loads that change in time, after Ferry Borges and Castanheta (1971), and Turkstra's (1970) rule."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import is_traced, require, unknown
from jaxrel.core.special import as_float
from jaxrel.variables import Marginal
from jaxrel.variables.distributions import Largest, Mirrored
from jaxrel.variables.distributions.derived import PresumedAdverse, as_parent
from jaxrel.variables.marginal import parameter


class Pulses(eqx.Module):
    """A load that is constant for a while, and is then drawn afresh. An `Occasional` one is often absent.

    Args:
        distribution: That of one pulse; or, with `largest_in`, that of the largest in that time.
        duration: That of a pulse, in any unit of time.
        largest_in: The time of which `distribution` is the largest value, such as a year.
    """

    distribution: Marginal
    duration: float = eqx.field(static=True)
    largest_in: float = eqx.field(static=True)

    def __init__(self, distribution: Marginal, *, duration: float, largest_in: float | None = None) -> None:
        self.distribution = as_parent(self, distribution)
        self.duration = span("Pulses: duration", duration)
        self.largest_in = self.duration if largest_in is None else span("Pulses: largest_in", largest_in)

    def largest(self, period: float) -> Marginal:
        """The distribution of the largest value in a period. A period within one pulse gives that pulse's.

        Args:
            period: In the unit of `duration`; 0 gives the value at a point in time.
        """
        period = span("Pulses: period", period or self.duration)
        return Largest(
            self.distribution, count=max(period, self.duration) / max(self.largest_in, self.duration)
        )

    def least(self, period: float) -> Marginal:
        """The distribution of the least value in a period, at which a load that relieves does most harm.

        Args:
            period: In the unit of `duration`; 0 gives the value at a point in time.
        """
        return Mirrored(Pulses(Mirrored(self.largest(0)), duration=self.duration).largest(period))


def span(where: str, time: Any) -> float:
    """A length of time."""
    plain = not is_traced(time) and np.ndim(time) == 0 and np.asarray(time).dtype.kind in "fiu"
    require(plain and 0 < time < np.inf, f"{where} must be a plain positive number, not {time!r:.60}")
    return float(time)


def require_loads(where: str, loads: Any) -> None:
    """Refuse anything but `Pulses` by name."""
    named = isinstance(loads, Mapping) and len(loads) > 0
    require(
        named and all(isinstance(load, Pulses) for load in loads.values()),
        f"{where} takes a dict from names to Pulses",
    )


def load_effects(
    where: str, loads: Mapping[str, Pulses], effects: Mapping[str, ArrayLike] | None
) -> dict[str, Array]:
    """The effect of each load, which is 1 unless it is given."""
    require(
        isinstance(effects, Mapping | None), f"{where}: effects must be a dict, such as {{'ballast': -1}}"
    )
    factors = dict.fromkeys(loads, as_float(1))
    for name, effect in (effects or {}).items():
        require(name in loads, f"{where}: {unknown('load', name, loads)}")
        factors[name] = parameter(loads[name], f"the effect of {name!r}", effect)
        require(factors[name] != 0, f"{where}: the effect of {name!r} is zero: leave that load out")
    return factors


def turkstra(
    loads: Mapping[str, Pulses], *, period: float, effects: Mapping[str, ArrayLike] | None = None
) -> dict[str, dict[str, Marginal]]:
    """Turkstra's cases: one load has its worst value, and each other its worst during that pulse.

    The least index of the cases stands for the combination. For two loads that errs on the unsafe side, since
    the sum may be largest when neither is. With more it may err either way: `combined_load` is exact.

    Args:
        loads: Independent loads, by name.
        period: The reference period, in the unit of their durations.
        effects: As for `combined_load`, but only the signs count. A load that relieves the structure has a
            negative one, and its worst value is its least. The distributions stay those of the loads.

    Returns:
        By the name of the leading load, the distributions of all loads by name.
    """
    require_loads("turkstra", loads)
    period = span("turkstra: period", period)
    require(not is_traced(effects), "turkstra: the effects must be plain numbers, such as their signs")
    load_effects("turkstra", loads, effects)
    worst = {}
    for name, load in loads.items():
        relieves = np.asarray((effects or {}).get(name, 1)) < 0
        require(relieves.all() == relieves.any(), f"turkstra: the effects of {name!r} must have one sign")
        worst[name] = load.least if relieves.all() else load.largest
    cases = {}
    for leading, lead in loads.items():
        during = min(period, lead.duration)
        cases[leading] = {name: worst[name](period if name == leading else during) for name in loads}
        for name in loads.keys() - (effects or {}).keys():
            largest: Any = cases[leading][name]
            cases[leading][name] = PresumedAdverse(largest.parent, count=largest.count)
    return cases
