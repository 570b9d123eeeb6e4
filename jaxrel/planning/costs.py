"""What inspections, repairs and failure cost, and what a plan comes to."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.errors import is_traced, require
from jaxrel.core.kernel import Kernel
from jaxrel.core.ratio import ratio
from jaxrel.core.special import safe_log
from jaxrel.lifetime import Band
from jaxrel.variables.marginal import parameter

_NUMBERS = "mean", "lower", "upper", "campaigns", "inspections", "repairs", "risk"


class Costs(eqx.Module):
    """In any one currency. A `campaign` is paid in each year with an inspection or a repair.

    Args:
        campaign: The cost of a year with any work.
        inspection: For each method that a plan may use, its cost for one component.
        repair: One number, or one for each component; a plan's repairs then renew all variables. Or a dict
            from the name of one of the system's repairs to such a cost; a plan then makes that repair.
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
    repairs: tuple[str, ...] = eqx.field(static=True)  # those that are named; `repair` is the first's cost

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
        self.discount_rate = amount("discount_rate", discount_rate)
        require(self.discount_rate < 1, "Costs: discount_rate is a share, such as 0.02 for 2 %")


class Totals(NamedTuple):
    """With futures along a last axis, or their weighted sums in each run along a first."""

    parts: Array  # discounted campaigns, inspections, repairs and risk
    annual: Array  # over the remaining years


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
    """

    mean: Array
    lower: Array
    upper: Array
    campaigns: Array
    inspections: Array
    repairs: Array
    risk: Array
    annual: Band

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
        return {name: float(getattr(self, name)) for name in _NUMBERS} | {"annual": self.annual.to_dict()}

    @staticmethod
    def from_dict(content: dict[str, Any]) -> "Cost":
        """The inverse of `to_dict`.

        Args:
            content: What `to_dict` gave.

        Returns:
            The cost.
        """
        numbers = {name: jnp.asarray(float(content[name])) for name in _NUMBERS}
        return Cost(**numbers, annual=Band.from_dict(content["annual"]))


@Kernel
def summary(sums: Totals, weight: Float[Array, " runs"], failure: Array, unseen: Array) -> Cost:
    """`unseen` is a probability of failure that every sample may have missed."""
    mean, _, half = ratio(sums.parts.sum(1), weight)
    annual, error, reach = ratio(sums.annual, weight)
    upper = jnp.log(annual + jnp.hypot(reach, unseen)).clip(max=0)
    cov = jnp.where(annual > 0, error / jax.lax.stop_gradient(annual), 0)
    band = Band(safe_log(annual), safe_log(annual - reach), upper, cov)
    campaigns, inspections, repairs, risk = sums.parts.sum(0) / weight.sum()
    most = mean + jnp.hypot(half, jax.lax.stop_gradient(failure * unseen))
    return Cost(mean, (mean - half).clip(0), most, campaigns, inspections, repairs, risk, band)
