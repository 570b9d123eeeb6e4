"""A fatigue law whose stress and cycles change over the years: by traffic, a retrofit, or a corroding wall.

The life is cut into *stretches* of years, each with one stress and one number of cycles. Where damage goes
with one power m of the stress, a year then counts as cycles x stress^m years of the plain law. Any other law
goes on in each stretch from the damage reached by then.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.special import as_float
from jaxrel.deterioration.law import AroundLaw, Law, innermost, packed, unpacked
from jaxrel.deterioration.miner import Miner
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.deterioration.numerical_paris import NumericalParis
from jaxrel.deterioration.paris import Paris, material
from jaxrel.deterioration.stress import PRESENT_STRESS, has_design, relative_stress
from jaxrel.deterioration.surface_crack import SurfaceCrack
from jaxrel.deterioration.wall import LOST_BEFORE, corroded, left_of, thinned, wall_of
from jaxrel.variables.vector import Values

# The year at whose end the component was new. The engines give it, and without it that is year 0.
LIFE_START = "start of the life"
_POWER_LAWS = Paris, NumericalParis, SurfaceCrack, Miner
_NO_POWER = {"threshold", "knee", "knee_cycles", "toughness"}  # variables with which they are none
_USUAL_EXPONENT = 3.0
_MOST_LOG_PACE = 30.0  # within float32
_FOR_EVER = 1e12  # years, the length of the last stretch


def factor_name(year: int, quantity: str = "stress", yearly: bool = False) -> str:
    """That of the constant which multiplies the quantity from this year on, beside all other factors."""
    return f"{quantity} factor {'in each year ' * yearly}from year {year}"


class YearFactor(NamedTuple):
    """One that applies from the start of a `year`; if `yearly`, once more in each year from then."""

    year: int
    quantity: Literal["stress", "cycles"] = "stress"
    yearly: bool = False

    def times(self, years: np.ndarray) -> np.ndarray:
        """How often it has applied in each of these."""
        return (years - self.year + 1).clip(0, None if self.yearly else 1)


class _Stretches(NamedTuple):
    """Those before the life have no length."""

    begin: Float[Array, " stretches"]  # the age
    length: Float[Array, " stretches"]
    stress: Float[Array, " stretches"]
    cycles: Float[Array, " stretches"]

    def number_at(self, age: Array) -> Array:
        """The one that holds this age."""
        return jnp.sum((self.begin + self.length < age) | (self.length <= 0)).clip(max=len(self.begin) - 1)


class ChangingStress(AroundLaw):
    """`law` under these `factors`. If its wall `corrodes`, each year has the stress of that year's middle.

    Past the `last` year everything stays as it then is.
    """

    factors: tuple[YearFactor, ...] = eqx.field(static=True)
    last: int = eqx.field(static=True)
    corrodes: bool = eqx.field(static=True, default=False)

    @property
    def years(self) -> tuple[int, ...]:
        """Those in which the stress takes a single step."""
        return tuple(one.year for one in self.factors if one.quantity == "stress" and not one.yearly)

    def _stretches(self, v: Values) -> _Stretches:
        yearly = [1] * self.corrodes + [one.year for one in self.factors if one.yearly]
        every = range(min(yearly, default=self.last + 1), self.last + 1)
        first = np.unique([1, *(one.year for one in self.factors), *every])
        begin = as_float(first - 1 - v.get(LIFE_START, 0)).clip(0)
        length = jnp.append(jnp.diff(begin), _FOR_EVER)
        products = dict.fromkeys(("stress", "cycles"), jnp.ones(len(first)))
        for quantity in products:
            if own := [one for one in self.factors if one.quantity == quantity]:
                logs = jnp.log(jnp.stack([v[factor_name(*one)] for one in own]))
                times = as_float([one.times(first) for one in own])
                products[quantity] = jnp.exp(jnp.matmul(logs, times, precision="highest"))
        if self.corrodes:
            products["stress"] *= wall_of(v) / left_of(wall_of(v), corroded(v, begin + 0.5))
        return _Stretches(begin, length, **products)

    def _pace(self, v: Values, stretches: _Stretches) -> Float[Array, " stretches"] | None:
        """The years of the plain law that one year counts as; None if the law is no power of the stress."""
        if not self.corrodes and all(one.quantity == "cycles" for one in self.factors):
            return stretches.cycles
        if type(self.law) not in _POWER_LAWS or v.keys() & _NO_POWER:
            return None
        log_pace = jnp.log(stretches.cycles) + _exponent(v) * jnp.log(stretches.stress)
        return jnp.exp(log_pace.clip(-_MOST_LOG_PACE, _MOST_LOG_PACE))

    def _followed(self, v: Values, stretches: _Stretches) -> tuple[Values, Float[Array, " stretches"]]:
        """For each stretch: what `continued` has changed by then, and the plain life from there."""
        if kept := unpacked(v, "stretches"):
            return kept, v["lives in the stretches"]
        changed: list[str] = []

        def step(state: Values, stretch: _Stretches) -> tuple[Values, tuple[Values, Array]]:
            values = self.law.prepared(_stressed(v, stretch.stress) | state)
            after = self.law.continued(values, stretch.length * stretch.cycles)
            changed[:] = [name for name in after if name in state or after[name] is not values.get(name)]
            return {name: as_float(after[name]) for name in changed}, (state, self.law.failure_age(values))

        jax.eval_shape(lambda: step({}, jax.tree.map(lambda leaf: leaf[0], stretches)))
        # What a law adds for the damage so far is zero at first.
        return jax.lax.scan(step, {name: as_float(v.get(name, 0)) for name in changed}, stretches)[1]

    def prepared(self, v: Values) -> Values:
        stretches = self._stretches(v)
        if self._pace(v, stretches) is not None:
            return self.law.prepared(v)
        states, lives = self._followed(v, stretches)
        return v | packed(states, "stretches") | {"lives in the stretches": lives}

    def _plain(self, v: Values, age: Array) -> tuple[Values, Array]:
        """The variables and the age at which the plain law has the damage of this `age`."""
        stretches = self._stretches(v)
        spent = (age - stretches.begin).clip(0, stretches.length)
        if (pace := self._pace(v, stretches)) is not None:
            return v, jnp.sum(pace * spent)
        number = stretches.number_at(age)
        state = {name: values[number] for name, values in self._followed(v, stretches)[0].items()}
        return _stressed(v, stretches.stress[number]) | state, (spent * stretches.cycles)[number]

    def damage(self, v: Values, age: Array) -> Array:
        return self.law.damage(*self._plain(v, age))

    def failed(self, v: Values, age: Array) -> Array:
        return age >= self.failure_age(v)

    def failure_age(self, v: Values) -> Array:
        stretches = self._stretches(v)
        if (pace := self._pace(v, stretches)) is not None:
            life = self.law.failure_age(v)
            before = jnp.append(0, jnp.cumsum(pace[:-1] * stretches.length[:-1]))
            finite = jnp.where(life == jnp.inf, 0, life)
            number = jnp.searchsorted(before[1:], finite, "right", method="scan_unrolled")
            return jnp.where(
                life == jnp.inf, life, stretches.begin[number] + (finite - before[number]) / pace[number]
            )
        lives = self._followed(v, stretches)[1]
        ages = jnp.where(lives == jnp.inf, lives, jnp.where(lives == jnp.inf, 0, lives) / stretches.cycles)
        ends = ~(ages > stretches.length) & (stretches.length > 0)
        return jnp.where(ends.any(), (stretches.begin + ages)[jnp.argmax(ends)], jnp.inf)

    def visible(self, v: Values, age: Array) -> Values:
        values, plain_age = self._plain(v, age)
        plain = self.law.visible(values, plain_age)
        seen = v | {name: plain[name] for name in plain.keys() - values.keys()}
        if has_design(v):
            stretches = self._stretches(v)
            # The range that does the year's damage in the design's number of cycles.
            equivalent = stretches.stress * stretches.cycles ** (1 / _exponent(v))
            seen[PRESENT_STRESS] = relative_stress(v) * equivalent[stretches.number_at(age)]
        return seen | ({"wall_loss": self.lost_wall(v, age)} if self.corrodes else {})

    @property
    def derived(self) -> tuple[str, ...]:
        return self.law.derived + ("wall_loss",) * self.corrodes

    def lost_wall(self, v: Values, age: Array) -> Array:
        return self.law.lost_wall(v, age) + (corroded(v, age) if self.corrodes else 0)


def _stressed(v: Values, factor: Array) -> Values:
    return v | {"stress_factor": v.get("stress_factor", 1) * factor}


def _exponent(v: Values) -> Array | float:
    if "exponent" in v:
        return v["exponent"]
    return material(v)[1] if "log_c_slope" in v else _USUAL_EXPONENT


def has_stress(law: Law) -> bool:
    """Whether the law can follow a change of its stress."""
    return type(innermost(law)).continued is not Law.continued


def changing_part(law: Law) -> ChangingStress | None:
    """The law, or one within it, that changes over the years."""
    while isinstance(law, AroundLaw) and not isinstance(law, ChangingStress):
        law = law.law
    return law if isinstance(law, ChangingStress) else None


def follows_calendar(law: Law) -> bool:
    """Whether it matters in which year a life began."""
    return any(changing_part(one) for one in (law.laws if isinstance(law, MixedLaws) else [law]))


def with_start(law: Law, values: Values, start: Array, lost: Array | None = None) -> Values:
    """`values` of lives that began after year `start`, when earlier ones had `lost` so much of the wall."""
    shape = next(iter(values.values())).shape
    if lost is not None:
        values = thinned(values | {LOST_BEFORE: jnp.broadcast_to(lost, shape)})
    if not follows_calendar(law):
        return values
    return values | {LIFE_START: jnp.broadcast_to(as_float(start), shape)}
