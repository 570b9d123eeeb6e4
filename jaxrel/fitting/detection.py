"""A probability-of-detection curve from hits and misses (Berens 1989)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid
from scipy import special

from jaxrel.core.errors import require
from jaxrel.core.special import log_cdf_of_hazard
from jaxrel.fitting.data import counted, flags, numbers, require_each
from jaxrel.fitting.fitted import Decided, Fitted, chance, estimate, warn_if_few
from jaxrel.fitting.model import Coordinates, Geometry, StatisticalModel, padded
from jaxrel.observations import ExponentialCurve, LogLogisticCurve
from jaxrel.observations.curves import Curve
from jaxrel.variables import Marginal
from jaxrel.variables.vector import Values

_WHERE = "fit_detection_curve"


class HitsAndMisses(StatisticalModel):
    """The coordinates are ln of the scale; or ln of the slope, and the log-odds at the `pivot`."""

    counts: np.ndarray
    log_size: np.ndarray
    found: np.ndarray
    pivot: np.ndarray  # the mean of ln size
    exponential: bool = eqx.field(static=True)

    @property
    def geometry(self) -> Geometry:
        return Geometry()

    def parameters(self, c: Coordinates) -> Values:
        if self.exponential:
            return {"scale": jnp.exp(c[0])}
        return {"median": jnp.exp(self.pivot - c[1] * jnp.exp(-c[0])), "slope": jnp.exp(c[0])}

    def log_likelihood(self, c: Coordinates) -> Array:
        if self.exponential:
            log_hazard = self.log_size - c[0]
            return counted(
                self.counts, jnp.where(self.found, log_cdf_of_hazard(log_hazard), -jnp.exp(log_hazard))
            )
        log_odds = c[1] + jnp.exp(c[0]) * (self.log_size - self.pivot)
        return counted(self.counts, log_sigmoid(jnp.where(self.found, log_odds, -log_odds)))

    def log_prior(self, c: Coordinates) -> Array | float:
        """Flat in the slope itself, as in logistic regression."""
        return 0.0 if self.exponential else c[0]


class DetectionFit(Fitted):
    """A detection curve that was fitted to trials.

    Attributes:
        curve: At the estimates, for `Detection` and `Sizing`.
    """

    curve: Curve

    def size_found(self, probability: Any = 0.9, *, confidence: float | None = 0.95) -> np.ndarray:
        """The size from which flaws are found with some probability. The defaults give a90/95.

        Args:
            probability: That of detection; one or an array.
            confidence: That the true size is no larger. With None it is that of the fitted curve.

        Returns:
            The size, in the trials' unit.

        Raises:
            InputError: If an argument is wrong.
        """
        probability = chance("probability", probability)[..., None]
        p: Any = self.parameters if confidence is None else self._uncertainty.points
        with np.errstate(all="ignore"):  # a slope near zero puts the size out of range
            if self._model.exponential:
                sizes = -p["scale"] * np.log1p(-probability)
            else:
                sizes = np.exp(np.log(p["median"]) + special.logit(probability) / p["slope"])
        if confidence is None:
            return sizes[..., 0][()]
        return self._uncertainty.quantile(sizes, chance("confidence", confidence))[()]

    def variables(self, name: str) -> dict[str, Marginal]:
        """The curve's uncertain parameters, for a `RandomVector`.

        Args:
            name: The start of the variables' names.

        Returns:
            One for each parameter, such as `name + "_median"`, and the standard normals `name + "_fit"`
            through which they depend on each other.
        """
        laws: Any = {f"{name}_{key}": lambda p, key=key: Decided(p[key]) for key in self.parameters}
        return self._variables(name, laws)

    def __repr__(self) -> str:
        sizes, found = trials_of(self)
        return self._described(
            f"{type(self.curve).__name__} from {found.sum():,} hits in {len(sizes):,} trials"
        )


def trials_of(fitted: DetectionFit) -> tuple[np.ndarray, np.ndarray]:
    """The sizes, and which were found."""
    trials = fitted._model
    real = trials.counts > 0
    return np.exp(trials.log_size[real]), trials.found[real]


def fit_detection_curve(sizes: Any, found: Any, *, kind: type[Curve] = LogLogisticCurve) -> DetectionFit:
    """Fit a probability-of-detection curve to independent trials on flaws of known size.

    Args:
        sizes: That of the flaw in each trial, in the unit of the damage.
        found: For each trial, whether the flaw was found.
        kind: `LogLogisticCurve` or `ExponentialCurve`.

    Returns:
        The curve, and its parameters with their intervals.

    Raises:
        InputError: If an argument is wrong, or the trials cannot fix the curve.
    """
    require(
        kind in (LogLogisticCurve, ExponentialCurve),
        f"{_WHERE}: kind must be LogLogisticCurve or ExponentialCurve",
    )
    sizes = numbers(_WHERE, "sizes", sizes)
    require_each(_WHERE, "sizes", sizes, sizes > 0, "above 0")
    found = flags(_WHERE, "found", found, len(sizes))
    require(found.any(), f"{_WHERE}: no flaw was found, so try larger ones")
    require(not found.all(), f"{_WHERE}: every flaw was found, so try smaller ones")
    x = np.log(sizes)
    exponential = kind is ExponentialCurve
    if not exponential:
        require(np.ptp(x) > 0, f"{_WHERE}: all flaws have one size, which says nothing of the slope")
        require(
            x[found].mean() > x[~found].mean(),
            f"{_WHERE}: larger flaws were not found more often than smaller",
        )
        require(
            x[~found].max() > x[found].min(),
            f"{_WHERE}: all flaws above {sizes[~found].max():g} were found and none below "
            f"{sizes[found].min():g}, "
            "so the slope has no bound: try more flaws near that size, or ExponentialCurve",
        )
    model = HitsAndMisses(*padded(np.ones(len(x)), x, found), np.array(x.mean()), exponential)  # type: ignore[call-arg, arg-type]
    start = [x.mean()] if exponential else [-np.log(x.std()), special.logit(found.mean())]
    fields = estimate(
        model, start, ("scale",) if exponential else ("median", "slope"), _WHERE, "Use more trials."
    )
    warn_if_few(_WHERE, *min((int(found.sum()), "hits"), (int((~found).sum()), "misses")))
    return DetectionFit(**fields, curve=kind(**fields["parameters"]))
