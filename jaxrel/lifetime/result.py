"""What `assess` returns."""

import math
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxrel.core.display import SHOWN, Columns, Shown
from jaxrel.core.errors import InputError, is_traced, require, unknown
from jaxrel.core.figures import Commissioned, calendar_years
from jaxrel.core.special import as_float
from jaxrel.core.status import Result, Status
from jaxrel.core.storage import FilePath, saved_json, write_json
from jaxrel.lifetime.band import Band
from jaxrel.lifetime.plots import Plotted, plot_component, plot_components, plot_structure

FORMAT = 1
MEASURES = "annual", "hazard", "cumulative"  # that a target can be on
INDEX_NAMES = {
    "annual": "annual reliability index",
    "hazard": "reliability index of the hazard",
    "cumulative": "cumulative reliability index",
}
TITLES = {
    "annual": "annual failure probability",
    "cumulative": "cumulative failure probability",
    "hazard": "hazard",
}
EVENTS = "none", "found", "repaired"  # a measurement counts as found, and survival as none
_MOST_BETA = 30.0  # a larger target is no reliability index, and its probability would underflow
_LOGS = "log_probability", "log_lower", "log_upper", "cov"


def probability_of(beta: float) -> float:
    """The failure probability that a reliability index stands for."""
    return math.erfc(beta / math.sqrt(2)) / 2


def index_of(probability: float) -> float:
    """The reliability index of a failure probability."""
    if not 0 < probability < 1:
        return math.inf if probability <= 0 else -math.inf if probability >= 1 else math.nan
    return -NormalDist().inv_cdf(float(probability))


def checked_target_beta(value: Any, name: str = "target_beta") -> float | None:
    """A target as a plain number, or None. It must be a reliability index, and not a probability."""
    if value is None:
        return None
    require(not is_traced(value), f"{name} must be a plain number")
    number = np.asarray(value)
    require(
        number.shape == () and number.dtype.kind in "iuf" and abs(number) <= _MOST_BETA,
        f"{name} must be a reliability index such as 3.7, not {value!r}",
    )
    beta = float(number)
    require(beta >= 0, f"{name} must be a reliability index, which is positive: did you mean {-beta:g}?")
    # No one aims at a failure probability over 16 %, while every probability lies in this range.
    if 0 < beta < 1:
        meant = f"a failure probability of {beta:g}" if beta < 0.5 else f"a reliability of {beta:g}"
        raise InputError(
            f"{name} must be a reliability index, and {beta:g} looks like a probability: for {meant}, "
            f"give {abs(index_of(beta)):.3f}"
        )
    return beta


class Assessment(Result, Shown):
    """What `assess` gives: curves over the `years`, index 0 being year 1.

    A file that was saved without members, `due` or warnings opens with none.

    Attributes:
        annual: The year's largest load reaches the capacity at its end, whatever happened earlier.
        cumulative: The structure fails in any year up to this one.
        hazard: It fails in this year, given that it survived until then.
        evidence: The probability, or density, of all the observations.
        unlisted_share: The share of `annual` from states that the capacity table does not list.
        engine: The engine that was used.
        reason: Why that one.
        smoothed: Whether every year is conditioned on the whole record.
    """

    annual: Band
    cumulative: Band
    hazard: Band
    evidence: Band
    all_components: Band  # over components, then years
    target_cov: Array
    # Where the record has each of `EVENTS`, by year; the last row stands for the whole structure.
    events: Bool[Array, "3 components+1 years"]
    names: tuple[str, ...] = eqx.field(static=True)
    smoothed: bool = eqx.field(static=True)
    engine: str = eqx.field(static=True)
    reason: str = eqx.field(static=True)
    effective_samples: Array | None = None  # of likelihood weighting: the least over the years
    all_members: Band | None = None
    member_names: tuple[str, ...] = eqx.field(static=True, default=())
    unlisted_share: Array | None = None
    log_negligible: Array | None = None  # ln of the probability below which `target_cov` does not bind
    target_beta: float | None = eqx.field(static=True, default=None)
    target_on: str = eqx.field(static=True, default="annual")
    _due: Array | None = None  # of the structure, the members and the components; negative for none
    _campaigns: Band | None = None
    _campaign_years: tuple[int, ...] = eqx.field(static=True, default=())
    _warnings: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def years(self) -> np.ndarray:
        """The years of life, from 1."""
        return np.arange(1, self.annual.cov.shape[-1] + 1)

    @property
    def components(self) -> dict[str, Band]:
        """By name, the probability that the component has failed by each year."""
        return _by_name(self.all_components, self.names)

    @property
    def members(self) -> dict[str, Band]:
        """By name, the probability that the member is lost by each year."""
        return {} if self.all_members is None else _by_name(self.all_members, self.member_names)

    @property
    def campaign_evidence(self) -> dict[int, Band]:
        """By year with observations: their probability or density, given earlier ones. Not if smoothed."""
        campaigns = self._campaigns
        return (
            {}
            if campaigns is None
            else {year: campaigns[..., i] for i, year in enumerate(self._campaign_years)}
        )

    @property
    def due(self) -> dict[str, Any]:
        """For `structure`, and by name for `members` and `components`: the last year within the target.

        That is the year of life before the first after the record in which the target is missed. It is None
        if there is no such year, or no target. A part is judged by its own hazard if the target is on
        `hazard`, and otherwise by its accumulated probability. Its target is the structure's, divided by the
        chance that the structure fails in a year with that part alone lost.
        """
        count = len(self.member_names)
        years = [-1] * (1 + count + len(self.names)) if self._due is None else np.asarray(self._due).tolist()
        structure, *parts = (None if year < 0 else year for year in years)
        return {
            "structure": structure,
            "members": dict(zip(self.member_names, parts[:count], strict=True)),
            "components": dict(zip(self.names, parts[count:], strict=True)),
        }

    @property
    def warnings(self) -> list[str]:
        """Every doubt about this result, as sentences."""
        return list(self._warnings)

    @property
    def worst_cov(self) -> Array:
        """The largest coefficient of variation among those that `target_cov` binds."""
        # NumPy needs no compilation.
        numbers: Any = jnp if is_traced(self) else np
        log_negligible = numbers.asarray(-np.inf if self.log_negligible is None else self.log_negligible)[
            ..., None
        ]
        worst = numbers.asarray(self.evidence.cov)
        for band in (self.annual, self.cumulative, getattr(self, self.target_on)):
            negligible = numbers.asarray(band.log_probability) < log_negligible
            worst = numbers.maximum(worst, numbers.where(negligible, 0, numbers.asarray(band.cov)).max(-1))
        return jnp.asarray(worst)

    @property
    def target_met(self) -> Array:
        """Whether the accuracy that was asked for was reached. It says nothing about safety: see `due`."""
        return self.worst_cov <= self.target_cov

    def to_dict(self) -> dict[str, Any]:
        """The assessment as `jaxrel run --json` prints it.

        Returns:
            Plain numbers, text and lists.
        """
        optional: dict[str, Any] = {}
        if self.effective_samples is not None:
            optional["effective_samples"] = float(self.effective_samples)
        if self.unlisted_share is not None:
            optional["unlisted_share"] = np.asarray(self.unlisted_share, float).tolist()
        if self.log_negligible is not None:
            optional["log_negligible"] = float(self.log_negligible)
        campaigns = jax.device_get(self._campaigns)
        return {
            "kind": "assessment",
            "format": FORMAT,
            "engine": self.engine,
            "reason": self.reason,
            "smoothed": self.smoothed,
            "target_cov": float(self.target_cov),
            "worst_cov": float(self.worst_cov),
            "target_met": float(self.worst_cov) <= float(self.target_cov),
            "target_beta": self.target_beta,
            "target_on": self.target_on,
            **optional,
            "years": self.years.tolist(),
            "annual": self.annual.to_dict(),
            "cumulative": self.cumulative.to_dict(),
            "hazard": self.hazard.to_dict(),
            "evidence": _with_logs(self.evidence),
            "campaign_evidence": [
                {"year": year} | _with_logs(campaigns[i]) for i, year in enumerate(self._campaign_years)
            ],
            "components": _listed(self.all_components, self.names),
            "members": _listed(self.all_members, self.member_names),
            "due": self.due,
            "warnings": self.warnings,
            "events": [
                {"year": year + 1, "component": (*self.names, None)[row], "result": EVENTS[kind]}
                for kind, row, year in np.argwhere(np.asarray(self.events)).tolist()
            ],
        }

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the assessment as JSON, whole or not at all.

        Args:
            path: The file.
            overwrite: Whether to replace a file that exists.

        Raises:
            InputError: If the file exists or cannot be written.
            ReliabilityError: If the assessment reached no answer.
        """
        write_json(path, self.checked(True).to_dict(), overwrite=overwrite)

    @staticmethod
    def load(path: FilePath) -> "Assessment":
        """Read what `save`, `--json` or `--out` wrote as JSON.

        Args:
            path: The file.

        Returns:
            The assessment.

        Raises:
            InputError: If the file is no whole assessment.
        """
        with saved_json(path, "assessment", FORMAT) as content:
            names = tuple(content["components"])
            events = np.zeros((len(EVENTS), len(names) + 1, len(content["years"])), bool)
            for row in content["events"]:
                events[
                    EVENTS.index(row["result"]), (*names, None).index(row["component"]), row["year"] - 1
                ] = 1
            bands = [Band.from_dict(content[name]) for name in ("annual", "cumulative", "hazard")]
            require(all(band.cov.shape == events.shape[2:] for band in bands), "its lists differ in length")
            return Assessment(
                code=jnp.asarray(Status.OK),
                annual=bands[0],
                cumulative=bands[1],
                hazard=bands[2],
                evidence=Band(*(as_float(content["evidence"][key]) for key in _LOGS)),
                all_components=_stacked(content["components"]),
                target_cov=as_float(content["target_cov"]),
                events=jnp.asarray(events),
                names=names,
                smoothed=bool(content["smoothed"]),
                engine=str(content["engine"]),
                reason=str(content["reason"]),
                **_optional_fields(content),
            )

    def __repr__(self) -> str:
        if not isinstance(self.code, Array) or not isinstance(self.status, Status) or is_traced(self):
            return eqx.tree_pformat(self)
        if self.status != Status.OK:
            return f"Assessment: {self.status}. {self.status.message}"
        return (
            f"Assessment by the {self.engine} engine, {'smoothed' if self.smoothed else 'filtered'}\n"
            f"  annual, year {self.years[-1]}:     {self.annual[-1]}\n"
            f"  cumulative, year {self.years[-1]}: {self.cumulative[-1]}\n"
            f"  evidence:            {self.evidence}\n"
            f"  worst cov {self.worst_cov:.3f}: the target of {self.target_cov:g} is "
            + ("met" if self.target_met else "NOT met")
        )

    def _columns(self) -> Columns:
        table: Columns = {"year": self.years}
        for name in TITLES:
            band = getattr(self, name).to_dict()
            table |= {
                name: band["probability"],
                f"{name}_lower": band["lower"],
                f"{name}_upper": band["upper"],
            }
            table[f"{name}_beta"] = list(map(index_of, band["probability"]))
        chances = self.all_components.to_dict()["probability"]
        return table | {f"component {name}": row for name, row in zip(self.names, chances, strict=True)}

    def _excerpt(self, table: Columns) -> Columns:
        """Years at even steps, which end with the last."""
        step = -(-len(self.years) // SHOWN)
        names = "year", "annual", "annual_lower", "annual_upper", "annual_beta", "cumulative", "hazard"
        return {name: table[name][::-step][::-1] for name in names}

    def _draw(
        self,
        quantity: str = "annual",
        *,
        prior: "Assessment | None" = None,
        target_beta: float | None = None,
        component: str | int | None = None,
        commissioned: Commissioned = None,
    ) -> Any:
        """A probability and its index; or with `components`, all of them by year; or one `component`."""
        require(quantity in (*TITLES, "components"), unknown("quantity", quantity, [*TITLES, "components"]))
        alike = isinstance(prior, Assessment) and (prior.names, len(prior.years)) == (
            self.names,
            len(self.years),
        )
        require(prior is None or alike, "prior must be an assessment of the same system")
        years = calendar_years(self.years, commissioned)
        events: Any = np.asarray(self.events)
        label = "given the record" if events.any() else "estimate"
        if component is not None:
            require(str(component) in self.names, unknown("component", str(component), self.names))
            row = self.names.index(str(component))
            before = None if prior is None else prior.all_components[row]
            return plot_component(Plotted(years, self.all_components[row], label, before, events[:, row]))
        if quantity == "components":
            return plot_components(years, self.all_components, self.names, events[:, :-1])
        curve = Plotted(years, getattr(self, quantity), label, getattr(prior, quantity, None), events.any(1))
        comparable = (quantity == "cumulative") == (self.target_on == "cumulative")
        return plot_structure(curve, TITLES[quantity], target_beta if comparable else None)


def _by_name(stacked: Band, names: tuple[str, ...]) -> dict[str, Band]:
    """A band over parts and years, as one band for each name."""
    stacked = stacked if is_traced(stacked) else jax.device_get(stacked)
    return {name: jax.tree.map(jnp.asarray, stacked[..., i, :]) for i, name in enumerate(names)}


def _listed(stacked: Band | None, names: tuple[str, ...]) -> dict[str, Any]:
    """The same as plain lists."""
    lists = {} if stacked is None else stacked.to_dict()
    return {name: {key: rows[i] for key, rows in lists.items()} for i, name in enumerate(names)}


def _stacked(by_name: dict[str, Any]) -> Band:
    """The inverse of `_listed`."""
    keys = "probability", "lower", "upper", "cov"
    return Band.from_dict({key: [band[key] for band in by_name.values()] for key in keys})


def _with_logs(band: Band) -> dict[str, Any]:
    """A density may lie beyond what a float holds, so its logarithms are saved too."""
    return band.to_dict() | {key: float(getattr(band, key)) for key in _LOGS[:-1]}


def _optional_fields(content: dict[str, Any]) -> dict[str, Any]:
    """Those of a saved assessment that it need not have."""
    arrays = "effective_samples", "unlisted_share", "log_negligible"
    fields: dict[str, Any] = {key: as_float(content[key]) for key in arrays if content.get(key) is not None}
    fields["target_on"] = content.get("target_on", "annual")
    require(fields["target_on"] in MEASURES, unknown("measure", fields["target_on"], MEASURES))
    fields["_warnings"] = tuple(map(str, content.get("warnings", ())))
    if members := content.get("members"):
        fields |= {"all_members": _stacked(members), "member_names": tuple(members)}
    if campaigns := content.get("campaign_evidence"):
        fields["_campaigns"] = Band(*(as_float([campaign[key] for campaign in campaigns]) for key in _LOGS))
        fields["_campaign_years"] = tuple(int(campaign["year"]) for campaign in campaigns)
    if content.get("target_beta") is not None:
        due = content["due"]
        years = [
            due["structure"],
            *(due[kind][name] for kind in ("members", "components") for name in content[kind]),
        ]
        fields["target_beta"] = float(content["target_beta"])
        fields["_due"] = jnp.asarray([-1 if year is None else int(year) for year in years], "int32")
    return fields
