"""What `assess` returns."""

import math
import sys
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
EVENTS = "none", "found", "repaired", "gauged"  # a size counts as found, and survival as none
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

    Attributes:
        annual: The year's largest load reaches the capacity at its end, whatever happened earlier.
        cumulative: The structure fails in any year up to this one.
        hazard: It fails in this year, given that it survived until then.
        evidence: The probability, or density, of all the observations.
        unlisted_share: The share of `annual` from states that the capacity table does not list.
        engine: The engine that was used.
        reason: Why that one.
        smoothed: Whether every year is conditioned on the whole record.
        target_cov: The coefficient of variation that was asked for.
        events: By kind (nothing found, found or measured, repaired, gauge read), component and year: whether
            the record has such a row. The last component stands for the whole structure.
        effective_samples: Of likelihood weighting, the least over the years; None for other engines.
    """

    annual: Band
    cumulative: Band
    hazard: Band
    evidence: Band
    all_components: Band  # over components, then years
    target_cov: Array
    events: Bool[Array, "4 components+1 years"]
    names: tuple[str, ...] = eqx.field(static=True)
    smoothed: bool = eqx.field(static=True)
    engine: str = eqx.field(static=True)
    reason: str = eqx.field(static=True)
    effective_samples: Array | None
    all_members: Band
    member_names: tuple[str, ...] = eqx.field(static=True)
    unlisted_share: Array
    log_negligible: Array  # ln of the probability below which `target_cov` does not bind
    target_beta: float | None = eqx.field(static=True)
    target_on: str = eqx.field(static=True)
    _campaigns: Band  # over the `_campaign_years`
    _campaign_years: tuple[int, ...] = eqx.field(static=True)
    # These two are worked out last, and not under a trace.
    _due: Array | None = None  # of the structure, the members and the components; negative for none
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
        return _by_name(self.all_members, self.member_names)

    @property
    def campaign_evidence(self) -> dict[int, Band]:
        """By year with observations: their probability or density, given earlier ones. Not if smoothed."""
        return {year: self._campaigns[..., i] for i, year in enumerate(self._campaign_years)}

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
        log_negligible = numbers.asarray(self.log_negligible)[..., None]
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
        """The assessment as plain numbers, text and lists, as `jaxrel run --json` prints it."""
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
            **(
                {} if self.effective_samples is None else {"effective_samples": float(self.effective_samples)}
            ),
            "unlisted_share": np.ma.masked_invalid(np.asarray(self.unlisted_share, float)).tolist(),
            "log_negligible": float(self.log_negligible),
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
        """
        with saved_json(path, "assessment", FORMAT) as content:
            return _from_dict(_migrated(content))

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


def _listed(stacked: Band, names: tuple[str, ...]) -> dict[str, Any]:
    """The same as plain lists."""
    lists = stacked.to_dict()
    return {name: {key: rows[i] for key, rows in lists.items()} for i, name in enumerate(names)}


def _with_logs(band: Band) -> dict[str, Any]:
    """A density may lie beyond what a float holds, so its logarithms are saved too."""
    return band.to_dict() | {key: float(getattr(band, key)) for key in _LOGS[:-1]}


def _migrated(content: dict[str, Any]) -> dict[str, Any]:
    """A saved assessment, with what the first files lacked: it had no members, no target and no doubts."""
    lacking = {
        "members": {},
        "unlisted_share": [None] * len(content["years"]),
        "log_negligible": math.log(sys.float_info.min),
        "target_beta": None,
        "target_on": "annual",
        "campaign_evidence": [],
        "due": {"structure": None, "members": {}, "components": dict.fromkeys(content["components"])},
        "warnings": [],
    }
    return lacking | content


def _from_dict(content: dict[str, Any]) -> Assessment:
    """The inverse of `Assessment.to_dict`."""
    names = tuple(content["components"])
    years = len(content["years"])
    events = np.zeros((len(EVENTS), len(names) + 1, years), bool)
    for row in content["events"]:
        events[EVENTS.index(row["result"]), (*names, None).index(row["component"]), row["year"] - 1] = True
    curves = {name: Band.from_dict(content[name]) for name in MEASURES}
    require(all(band.cov.shape == (years,) for band in curves.values()), "its lists differ in length")
    require(content["target_on"] in MEASURES, unknown("measure", content["target_on"], MEASURES))

    def stacked(kind: str) -> Band:
        parts = content[kind].values()
        keys = "probability", "lower", "upper", "cov"
        return Band.from_dict(
            {key: np.reshape([one[key] for one in parts], (len(parts), years)) for key in keys}
        )

    due = [content["due"][kind][name] for kind in ("members", "components") for name in content[kind]]
    campaigns = content["campaign_evidence"]
    return Assessment(
        code=jnp.asarray(Status.OK),
        **curves,
        evidence=Band(*(as_float(content["evidence"][key]) for key in _LOGS)),
        all_components=stacked("components"),
        target_cov=as_float(content["target_cov"]),
        events=jnp.asarray(events),
        names=names,
        smoothed=bool(content["smoothed"]),
        engine=str(content["engine"]),
        reason=str(content["reason"]),
        effective_samples=jax.tree.map(as_float, content.get("effective_samples")),
        all_members=stacked("members"),
        member_names=tuple(content["members"]),
        unlisted_share=as_float(np.array(content["unlisted_share"], float)),
        log_negligible=as_float(content["log_negligible"]),
        target_beta=jax.tree.map(float, content["target_beta"]),
        target_on=content["target_on"],
        _campaigns=Band(*(as_float([campaign[key] for campaign in campaigns]) for key in _LOGS)),
        _campaign_years=tuple(int(campaign["year"]) for campaign in campaigns),
        _due=jnp.asarray([-1 if year is None else int(year) for year in (content["due"]["structure"], *due)]),
        _warnings=tuple(map(str, content["warnings"])),
    )
