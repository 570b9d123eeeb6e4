"""What `assess` returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxrel.core.display import Shown
from jaxrel.core.errors import is_traced, require
from jaxrel.core.special import as_float, normal_quantile
from jaxrel.core.status import Result, Status
from jaxrel.core.storage import FilePath, saved_json, write_json

FORMAT = 1
EVENTS = "none", "found", "repaired"  # a measurement counts as found, and survival as none


class Band(eqx.Module):
    """A probability, or an array of them over the years, with its 95 % interval. Kept as logarithms."""

    log_probability: Array
    log_lower: Array
    log_upper: Array
    cov: Array

    @property
    def probability(self) -> Array:
        return jnp.exp(self.log_probability)

    @property
    def lower(self) -> Array:
        return jnp.exp(self.log_lower)

    @property
    def upper(self) -> Array:
        return jnp.exp(self.log_upper)

    @property
    def beta(self) -> Array:
        return -normal_quantile(self.log_probability)

    def __getitem__(self, index: Any) -> "Band":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if not isinstance(self.cov, Array) or is_traced(self) or self.cov.ndim:
            return eqx.tree_pformat(self)
        return "{probability:.3e} (95 %: {lower:.3e} to {upper:.3e})".format(**self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        logs = {"probability": self.log_probability, "lower": self.log_lower, "upper": self.log_upper}
        # A density can pass the largest float, and JSON has no infinity.
        return {name: np.exp(np.asarray(log, float).clip(max=709)).tolist() for name, log in logs.items()} | {
            "cov": np.nan_to_num(np.asarray(self.cov, float)).tolist()
        }

    @staticmethod
    def from_dict(content: dict[str, Any]) -> "Band":
        with np.errstate(divide="ignore"):
            logs = [np.log(np.asarray(content[name], float)) for name in ("probability", "lower", "upper")]
        cov = np.asarray(content["cov"], float)
        require(all(log.shape == cov.shape for log in logs), "its lists differ in length")
        return Band(*map(as_float, (*logs, cov)))


class Assessment(Result, Shown):
    """Curves over `years`, index 0 being year 1.

    - `annual`: the year's largest load reaches the capacity at its end, whatever happened earlier;
    - `cumulative`: the structure fails in any year up to this one;
    - `hazard`: it fails in this year, given that it stood until then;
    - `components[name]`: that component has failed;
    - `evidence`: the probability, or density, of all the observations.

    `worst_cov` is the largest coefficient of variation of the evidence, `annual` and `cumulative`.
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

    @property
    def years(self) -> np.ndarray:
        return np.arange(1, self.annual.cov.shape[-1] + 1)

    @property
    def components(self) -> dict[str, Band]:
        stacked = self.all_components if is_traced(self) else jax.device_get(self.all_components)
        return {name: jax.tree.map(jnp.asarray, stacked[..., i, :]) for i, name in enumerate(self.names)}

    @property
    def worst_cov(self) -> Array:
        return jnp.maximum(jnp.maximum(self.annual.cov, self.cumulative.cov).max(-1), self.evidence.cov)

    @property
    def target_met(self) -> Array:
        return self.worst_cov <= self.target_cov

    def _worst_cov(self) -> float:
        """Without a compilation."""
        return float(
            max(np.max(np.asarray(band.cov)) for band in (self.annual, self.cumulative, self.evidence))
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and lists, as `jaxrel run --json` prints them."""
        stacked = jax.device_get(self.all_components)
        weighting = (
            {} if self.effective_samples is None else {"effective_samples": float(self.effective_samples)}
        )
        return {
            "kind": "assessment",
            "format": FORMAT,
            "engine": self.engine,
            "reason": self.reason,
            "smoothed": self.smoothed,
            "target_cov": float(self.target_cov),
            "worst_cov": self._worst_cov(),
            "target_met": self._worst_cov() <= float(self.target_cov),
            **weighting,
            "years": self.years.tolist(),
            "annual": self.annual.to_dict(),
            "cumulative": self.cumulative.to_dict(),
            "hazard": self.hazard.to_dict(),
            "evidence": self.evidence.to_dict()
            | {
                log: float(getattr(self.evidence, log))
                for log in ("log_probability", "log_lower", "log_upper")
            },
            "components": {name: stacked[i].to_dict() for i, name in enumerate(self.names)},
            "events": [
                {"year": year + 1, "component": (*self.names, None)[row], "result": EVENTS[kind]}
                for kind, row, year in np.argwhere(np.asarray(self.events)).tolist()
            ],
        }

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """As JSON, whole or not at all."""
        write_json(path, self.checked(True).to_dict(), overwrite=overwrite)

    @staticmethod
    def load(path: FilePath) -> "Assessment":
        """What `save`, `--json` or `--out` wrote as JSON."""
        with saved_json(path, "assessment", FORMAT) as content:
            names, size = tuple(content["components"]), content.get("effective_samples")
            events = np.zeros((len(EVENTS), len(names) + 1, len(content["years"])), bool)
            for row in content["events"]:
                events[
                    EVENTS.index(row["result"]), (*names, None).index(row["component"]), row["year"] - 1
                ] = 1
            keys = "probability", "lower", "upper", "cov"
            stacked = {key: [band[key] for band in content["components"].values()] for key in keys}
            bands = [Band.from_dict(content[name]) for name in ("annual", "cumulative", "hazard")]
            require(all(band.cov.shape == events.shape[2:] for band in bands), "its lists differ in length")
            logs = (content["evidence"][key] for key in ("log_probability", "log_lower", "log_upper", "cov"))
            return Assessment(
                code=jnp.asarray(Status.OK),
                annual=bands[0],
                cumulative=bands[1],
                hazard=bands[2],
                evidence=Band(*map(as_float, logs)),
                all_components=Band.from_dict(stacked),
                target_cov=as_float(content["target_cov"]),
                events=jnp.asarray(events),
                names=names,
                smoothed=bool(content["smoothed"]),
                engine=str(content["engine"]),
                reason=str(content["reason"]),
                effective_samples=None if size is None else as_float(size),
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
