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
from jaxrel.core.kernel import BriefKernel
from jaxrel.core.ratio import Ratio, ratio
from jaxrel.core.special import SMALL, safe_log
from jaxrel.lifetime import Band
from jaxrel.lifetime.result import MEASURES, checked_target_beta, probability_of
from jaxrel.variables.marginal import parameter

_NUMBERS = "mean", "lower", "upper", "campaigns", "inspections", "repairs", "risk"


class Costs(eqx.Module):
    """In any one currency. A `campaign` is paid whenever there is an inspection or a repair.

    Args:
        campaign: The cost of going out to do any work.
        inspection: For each method that a plan may use, its cost for one component.
        repair: One number, or one for each component; a plan's repairs then renew only the initial defect.
            Or a dict from the names of the system's repairs to such costs; a plan then makes one of those.
        failure: The cost of the structure's failure; in a fleet, of each asset's.
        discount_rate: Yearly, such as 0.02.
        visit: In a fleet, the cost of going to an asset in a campaign. This and the next two are one number,
            or one for each asset.
        income: Of a year in service. With it, a plan gives the best year to stop.
        decommissioning: The cost of stopping.
    """

    campaign: Array
    inspection: Float[Array, " methods"]
    failure: Array
    discount_rate: Array
    visit: Array
    income: Array | None
    decommissioning: Array
    methods: tuple[str, ...] = eqx.field(static=True)
    repairs: tuple[str, ...] = eqx.field(static=True)  # those that are named
    prices: tuple[Array, ...]  # of each kind of repair

    def __init__(
        self,
        *,
        campaign: ArrayLike,
        inspection: Mapping[str, ArrayLike],
        repair: ArrayLike | Mapping[str, ArrayLike],
        failure: ArrayLike,
        discount_rate: ArrayLike = 0.0,
        visit: ArrayLike = 0.0,
        income: ArrayLike | None = None,
        decommissioning: ArrayLike = 0.0,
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
        self.prices = tuple(prices)
        self.discount_rate = amount("discount_rate", discount_rate)
        require(self.discount_rate < 1, "Costs: discount_rate is a share, such as 0.02 for 2 %")
        self.visit = amount("visit", visit, 1)
        self.income = None if income is None else amount("income", income, 1)
        self.decommissioning = amount("decommissioning", decommissioning, 1)


class StepSums(NamedTuple):
    """Weighted sums over the futures of a run, or of each run."""

    stands: Float[Array, "*runs"]  # now
    # To stand until a step and fail in it; and to stand now and fail in a year of that step's state.
    chances: Float[Array, "*runs steps 2"]
    spent: Float[Array, "*runs campaigns 3"]  # on the campaign, the inspections and the repairs


class Totals(NamedTuple):
    """Weighted sums over the futures of each run. A structure that is no fleet is one asset."""

    stands: Float[Array, " runs"]  # now
    parts: Float[Array, "runs 4"]  # discounted campaigns, inspections, repairs and risk
    annual: Float[Array, "runs assets years"]
    fails: Float[Array, "runs assets years"]  # to stand until each year, and to fail in it
    spent: Float[Array, "runs assets years+1"]  # discounted: now, and in each year


class Cost(eqx.Module):
    """An expected cost at today's value, in the currency of the `Costs`.

    Attributes:
        mean: The whole.
        lower: The lower end of its 95 % interval.
        upper: The upper end.
        campaigns: The part that campaigns cost, with a fleet's visits.
        inspections: That of inspections.
        repairs: That of repairs.
        risk: That of failure.
        annual: The failure probability in each remaining year, averaged over what inspections may find.
        hazard: The same, for a structure that has stood until that year.
        cumulative: The probability to fail between now and each year.
        by_asset: For a fleet, those three by name, over assets and years. The three above are then those of
            the worst asset in each year.
    """

    mean: Array
    lower: Array
    upper: Array
    campaigns: Array
    inspections: Array
    repairs: Array
    risk: Array
    annual: Band
    hazard: Band
    cumulative: Band
    by_asset: dict[str, Band] | None = None

    def keeps(self, min_beta: float, target_on: str = "annual") -> bool:
        """Whether the estimate keeps a target in every remaining year.

        Args:
            min_beta: The least reliability index.
            target_on: What it applies to: `annual`, `hazard` or `cumulative`.

        Returns:
            True if it does.
        """
        checked_target_beta(min_beta, "min_beta")
        require(target_on in MEASURES, unknown("measure", target_on, MEASURES))
        require(
            ~np.isnan(getattr(self, target_on).log_probability),
            f"this cost was saved without its {target_on}",
        )
        return self._keeps(min_beta, target_on)

    def _keeps(self, min_beta: float, target_on: str) -> bool:
        """For any number, such as the target of a saved plan."""
        return bool(np.max(getattr(self, target_on).log_probability) <= np.log(probability_of(min_beta)))

    def _of_assets(self, measure: str) -> Band:
        """Over assets and years, in NumPy. A structure that is no fleet is one asset."""
        band = getattr(self, measure) if self.by_asset is None else self.by_asset[measure]
        return jax.tree.map(np.atleast_2d, band)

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
        known = [name for name in MEASURES if not np.isnan(getattr(self, name).log_probability).all()]
        bands = {name: getattr(self, name).to_dict() for name in known}
        if self.by_asset is not None:
            bands["by_asset"] = {name: band.to_dict() for name, band in self.by_asset.items()}
        return {name: float(getattr(self, name)) for name in _NUMBERS} | bands

    @staticmethod
    def from_dict(content: dict[str, Any]) -> "Cost":
        """The inverse of `to_dict`.

        Args:
            content: What `to_dict` gave.

        Returns:
            The cost.
        """
        numbers: dict[str, Any] = {name: jnp.asarray(float(content[name])) for name in _NUMBERS}
        bands: dict[str, Any] = {name: Band.from_dict(content[name]) for name in MEASURES}
        if "by_asset" in content:
            bands["by_asset"] = {name: Band.from_dict(content["by_asset"][name]) for name in MEASURES}
        return Cost(**numbers, **bands)


@BriefKernel
def summary(totals: Totals, failure: Array, unseen: Array, makes_sense: Array, is_fleet: bool) -> Cost:
    """`unseen` is a probability of failure that every future may have missed."""
    stands, parts, annual, fails, _ = (part * jnp.where(makes_sense, 1, jnp.nan) for part in totals)
    mean, _, half = ratio(parts.sum(1), stands)
    most = mean + jnp.hypot(half, jax.lax.stop_gradient(failure * unseen))
    failed = jnp.cumsum(fails, axis=2)
    stood = jnp.maximum(stands[:, None, None] - failed + fails, SMALL)
    hazard = jax.vmap(jax.vmap(ratio, 1), 1)(fails, stood)
    bands = [_band(estimate, unseen) for estimate in (ratio(annual, stands), hazard, ratio(failed, stands))]
    years = np.arange(fails.shape[2])
    worst = [band[band.log_probability.argmax(0), years] if is_fleet else band[0] for band in bands]
    by_asset = dict(zip(MEASURES, bands, strict=True)) if is_fleet else None
    return Cost(mean, (mean - half).clip(0), most, *(parts.sum(0) / stands.sum()), *worst, by_asset)  # type: ignore[call-arg]


def _band(estimate: Ratio, unseen: Array) -> Band:
    value, error, reach = estimate
    upper = jnp.log(value.clip(0) + jnp.hypot(reach, unseen)).clip(max=0)
    cov = jnp.where(value > 0, error / jax.lax.stop_gradient(value), 0)
    return Band(safe_log(value).clip(max=0), safe_log(value - reach).clip(max=0), upper, cov)
