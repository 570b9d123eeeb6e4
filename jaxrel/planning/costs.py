"""What inspections, repairs and failure cost, and what a plan comes to."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.errors import is_traced, require, unknown
from jaxrel.core.kernel import Kernel
from jaxrel.core.ratio import Ratio, ratio
from jaxrel.core.special import SMALL, as_float, safe_log
from jaxrel.lifetime import Band
from jaxrel.lifetime.result import MEASURES, checked_target_beta, probability_of
from jaxrel.variables.marginal import parameter

_NUMBERS = "mean", "lower", "upper", "campaigns", "inspections", "repairs", "risk"


class Costs(eqx.Module):
    """In any one currency. A `campaign` is paid in each year with an inspection or a repair.

    Args:
        campaign: The cost of a year with any work.
        inspection: For each method that a plan may use, its cost for one component.
        repair: One number, or one for each component; a plan's repairs then renew only the initial defect.
            Or a dict from the names of the system's repairs to such costs; a plan then makes one of those.
        failure: The cost of the structure's failure.
        discount_rate: Yearly, such as 0.02.

    Raises:
        InputError: If a cost is negative, or has the wrong shape.
    """

    campaign: Array
    inspection: Float[Array, " methods"]
    repair: Array
    failure: Array
    discount_rate: Array
    methods: tuple[str, ...] = eqx.field(static=True)
    repairs: tuple[str, ...] = eqx.field(static=True)  # those that are named
    prices: tuple[Array, ...]  # of each kind of repair; `repair` is that of the one in use
    in_use: Float[Array, " kinds"]  # marks it

    def __init__(
        self,
        *,
        campaign: ArrayLike,
        inspection: Mapping[str, ArrayLike],
        repair: ArrayLike | Mapping[str, ArrayLike],
        failure: ArrayLike,
        discount_rate: ArrayLike = 0.0,
    ) -> None:
        def amount(name: str, value: Any, axes: int = 0) -> Array:
            array = parameter(self, name, value)
            require(array.ndim <= axes, f"Costs: {name} has shape {array.shape}")
            require(array >= 0, f"Costs: {name} must not be negative")
            return array

        named = isinstance(inspection, Mapping) and len(inspection) > 0
        require(named, "Costs: inspection must map at least one method's name to its cost")
        self.methods = tuple(inspection)
        self.inspection = jnp.stack([amount(f"inspection by {m!r}", inspection[m]) for m in self.methods])
        self.campaign = amount("campaign", campaign)
        self.failure = amount("failure", failure)
        self.repairs = tuple(repair) if isinstance(repair, Mapping) else ()
        prices = [
            amount("repair", price, 1)
            for price in (repair.values() if isinstance(repair, Mapping) else [repair])
        ]
        require(len(prices) > 0, "Costs: repair must name at least one kind of repair")
        self.repair = prices[0]
        self.prices = tuple(prices)
        self.in_use = as_float(np.eye(len(prices))[0])
        self.discount_rate = amount("discount_rate", discount_rate)
        require(self.discount_rate < 1, "Costs: discount_rate is a share, such as 0.02 for 2 %")


def with_repair(costs: Costs, name: str | None) -> Costs:
    """The costs of a plan that makes this kind of repair. With one kind or none, the name may be None."""
    if name is None:
        require(
            len(costs.repairs) < 2, f"the schedule must name its repair: one of {', '.join(costs.repairs)}"
        )
        return costs
    require(name in costs.repairs, f"the costs have an {unknown('repair', name, costs.repairs)}")
    number = costs.repairs.index(name)
    chosen = costs.prices[number], as_float(np.eye(len(costs.repairs))[number])
    return (
        eqx.tree_at(lambda old: (old.repair, old.in_use), costs, chosen) if len(costs.repairs) > 1 else costs
    )


class Totals(NamedTuple):
    """With futures along a last axis, or their weighted sums in each run along a first."""

    parts: Array  # discounted campaigns, inspections, repairs and risk
    annual: Array  # over the remaining years
    fails: Array  # likewise, the chance to stand until each year and to fail in it


class Cost(eqx.Module):
    """An expected cost at today's value, in the currency of the `Costs`.

    Attributes:
        mean: The whole.
        lower: The lower end of its 95 % interval.
        upper: The upper end.
        campaigns: The part that campaigns cost.
        inspections: That of inspections.
        repairs: That of repairs.
        risk: That of failure.
        annual: The failure probability in each remaining year, averaged over what inspections may find.
        hazard: The same, for a structure that has stood until that year. A plan of an earlier release has
        none. cumulative: The probability to fail between now and each year; likewise.
    """

    mean: Array
    lower: Array
    upper: Array
    campaigns: Array
    inspections: Array
    repairs: Array
    risk: Array
    annual: Band
    hazard: Band | None = None
    cumulative: Band | None = None

    def keeps(self, min_beta: float, target_on: str = "annual") -> bool:
        """Whether the estimate keeps a target in every remaining year.

        Args:
            min_beta: The least reliability index.
            target_on: What it applies to: `annual`, `hazard` or `cumulative`.

        Returns:
            True if it does.

        Raises:
            InputError: If the target is no index, or the cost has no such measure.
        """
        checked_target_beta(min_beta, "min_beta")
        return self._keeps(min_beta, target_on)

    def _keeps(self, min_beta: float, target_on: str) -> bool:
        """For any number, such as the target of a saved plan."""
        known = [name for name in MEASURES if getattr(self, name) is not None]
        require(target_on in known, unknown("measure", target_on, known))
        return bool(
            np.max(np.asarray(getattr(self, target_on).log_probability)) <= np.log(probability_of(min_beta))
        )

    @property
    def spending(self) -> Array:
        """All but the risk: what a budget limits."""
        return self.campaigns + self.inspections + self.repairs

    def __repr__(self) -> str:
        if not isinstance(self.mean, Array) or is_traced(self) or self.mean.ndim:
            return eqx.tree_pformat(self)
        return (
            f"{self.mean:.4g} (95 %: {self.lower:.4g} to {self.upper:.4g}): campaigns {self.campaigns:.3g}, "
            f"inspections {self.inspections:.3g}, repairs {self.repairs:.3g}, risk {self.risk:.3g}"
        )

    def to_dict(self) -> dict[str, Any]:
        """The cost as plain numbers.

        Returns:
            Its attributes by name.
        """
        bands = {name: band.to_dict() for name in MEASURES if (band := getattr(self, name)) is not None}
        return {name: float(getattr(self, name)) for name in _NUMBERS} | bands

    @staticmethod
    def from_dict(content: dict[str, Any]) -> "Cost":
        """The inverse of `to_dict`.

        Args:
            content: What `to_dict` gave.

        Returns:
            The cost.
        """
        numbers = {name: jnp.asarray(float(content[name])) for name in _NUMBERS}
        later = {name: Band.from_dict(content[name]) for name in ("hazard", "cumulative") if name in content}
        return Cost(**numbers, annual=Band.from_dict(content["annual"]), **later)  # type: ignore[arg-type]


@Kernel
def summary(sums: Totals, weight: Float[Array, " runs"], failure: Array, unseen: Array) -> Cost:
    """`unseen` is a probability of failure that every sample may have missed."""
    mean, _, half = ratio(sums.parts.sum(1), weight)
    campaigns, inspections, repairs, risk = sums.parts.sum(0) / weight.sum()
    most = mean + jnp.hypot(half, jax.lax.stop_gradient(failure * unseen))
    failed = jnp.cumsum(sums.fails, axis=1)
    stood = (weight[:, None] - failed + sums.fails).clip(SMALL)
    annual = _band(ratio(sums.annual, weight), unseen)
    hazard = _band(jax.vmap(ratio, 1)(sums.fails, stood), unseen)
    cumulative = _band(ratio(failed, weight), unseen)
    return Cost(
        mean, (mean - half).clip(0), most, campaigns, inspections, repairs, risk, annual, hazard, cumulative
    )


def _band(estimate: Ratio, unseen: Array) -> Band:
    value, error, reach = estimate
    upper = jnp.log(value.clip(0) + jnp.hypot(reach, unseen)).clip(max=0)
    cov = jnp.where(value > 0, error / jax.lax.stop_gradient(value), 0)
    return Band(safe_log(value).clip(max=0), safe_log(value - reach).clip(max=0), upper, cov)
