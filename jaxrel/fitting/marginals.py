"""A marginal distribution from measured values, by maximum likelihood."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxrel.core.errors import AssumptionWarning, require, require_count
from jaxrel.core.fingerprint import Fingerprint, fingerprint
from jaxrel.core.kernel import BriefKernel
from jaxrel.core.roots import bisect
from jaxrel.core.special import as_float, log_normal_cdf, log_sum
from jaxrel.distributions import GeneralisedPareto, Shifted
from jaxrel.fitting.custom import custom_family
from jaxrel.fitting.data import Measured, flags, log_likelihood, numbers, require_each
from jaxrel.fitting.families import FAMILIES, SHIFTED, Family
from jaxrel.fitting.fitted import Fitted, chance, estimate, warn_if_few
from jaxrel.fitting.model import Coordinates, Geometry, StatisticalModel, afresh
from jaxrel.fitting.peaks import LargestPeak, peaks_over
from jaxrel.variables import Marginal
from jaxrel.variables.marginal import just_below
from jaxrel.variables.vector import Values

_POOR_FIT = (
    1.63  # Kolmogorov's distance times sqrt(n): the true distribution passes it once in a hundred times
)
_NOTABLE_DISTANCE = 0.02  # of very many values, every model misses by a significant but smaller distance
_SAME = 1e-12  # relative range of values that differ by rounding alone


class MarginalModel(StatisticalModel):
    """Values from one family. With a `threshold` they are excesses, and with a `duration` have a rate."""

    family: Family = eqx.field(static=True)
    tallied: dict[str, tuple[np.ndarray, ...]]
    extent: np.ndarray
    threshold: np.ndarray | None
    count: np.ndarray
    duration: np.ndarray | None
    fingerprint: Fingerprint | None = None  # of a family that the user wrote

    @property
    def geometry(self) -> Geometry:
        return self.family.geometry

    def parameters(self, c: Coordinates) -> Values:
        own = dict(zip(self.family.names, self.family.parameters(c, self.extent), strict=True))
        return own if self.duration is None else own | {"rate": jnp.exp(c[-1])}

    def of_excess(self, parameters: Mapping[str, Any]) -> Marginal:
        return self.family.build(**{name: parameters[name] for name in self.family.names})

    def of_value(self, parameters: Mapping[str, Any]) -> Marginal:
        """The distribution of one value, or of one peak."""
        excess = self.of_excess(parameters)
        if self.threshold is None:
            return excess
        if isinstance(excess, GeneralisedPareto):
            return eqx.tree_at(
                lambda law: law.location, excess, excess.location + as_float(self.threshold.copy())
            )
        return Shifted(excess, by=self.threshold.copy())

    def distribution(self, parameters: Mapping[str, Any]) -> Marginal:
        value = self.of_value(parameters)
        if self.duration is None or self.threshold is None:
            return value
        return LargestPeak(value, as_float(parameters["rate"]), as_float(self.threshold.copy()))

    def log_likelihood(self, c: Coordinates) -> Array:
        total = log_likelihood(self.of_excess(self.parameters(c)), self.tallied)
        if self.duration is None:
            return total
        expected = self.duration * jnp.exp(c[-1])
        return total + self.count * jnp.log(expected) - expected - jax.lax.lgamma(self.count + 1)

    def objective(self, c: Coordinates) -> Array:
        return self.log_likelihood(c) + (self.log_prior(c) if self.family.penalised else 0)

    def log_prior(self, c: Coordinates) -> Array | float:
        return self.family.log_prior(c)


class Fit(Fitted):
    """A distribution that was fitted to data.

    Attributes:
        name: That of the kind of distribution.
        distribution: At the estimates. With a `duration`, that of the largest value in a unit of time.
        distance: Kolmogorov's: the largest gap between the fitted and the empirical distribution function.
    """

    name: str
    distribution: Marginal
    distance: float
    _data: Measured

    @property
    def aic(self) -> float:
        """Akaike's criterion, corrected for few data (Hurvich and Tsai 1989). The least is the best."""
        size = len(self.parameters)
        count = len(self._data.values)
        return 2 * size * count / max(count - size - 1, 1) - 2 * self.log_likelihood

    def quantile_interval(self, probability: ArrayLike, *, confidence: float = 0.95) -> np.ndarray:
        """The interval of a quantile of `distribution`, such as the value of 100 years.

        Args:
            probability: That of not exceeding the value; one or an array.
            confidence: The chance that the interval holds the true quantile.

        Returns:
            The lower and the upper end, along the last axis, in the data's unit.

        Raises:
            InputError: If an argument is wrong.
        """
        outside = (1 - chance("confidence", confidence)) / 2
        return quantile_bound(self, special.ndtri(chance("probability", probability)), [outside, 1 - outside])

    def variables(self, name: str) -> dict[str, Marginal]:
        """The variable together with the uncertainty of its parameters, for a `RandomVector`.

        Args:
            name: The variable's.

        Returns:
            Under `name + "_fit"` a standard normal for each parameter's error, and under `name` the variable.
        """
        return self._variables(name, {name: self._model.distribution})

    def __repr__(self) -> str:
        censored = len(self._data.values) - len(self._data.exact)
        noun = "values" if self._model.threshold is None else f"peaks over {self._model.threshold:g}"
        data = f"{len(self._data.values):,} {noun}" + (f", {censored:,} of them censored" if censored else "")
        return self._described(f"{self.name} from {data}")


@BriefKernel
def _quantiles(model: MarginalModel, points: Values, u: Array, of_value: bool) -> Array:
    return (model.of_value if of_value else model.distribution)(points).from_normal(u[..., None])


@BriefKernel
def _predicted(model: MarginalModel, points: Values, log_weights: Array, u: Array) -> Array:
    """The quantile of the mixture over the points, which is found from the nearer tail."""
    laws = model.distribution(points)
    side = jnp.where(u > 0, -1, 1)
    each = laws.from_normal(u[..., None])

    def miss(stretched: Array) -> Array:
        x = middle + width * jnp.sinh(stretched)
        terms = log_weights + log_normal_cdf(side[..., None] * laws.to_normal(x[..., None]))
        return side * (log_sum(jnp.moveaxis(terms, -1, 0)) - log_normal_cdf(side * u))

    # Some points' quantiles are absurdly far out, so the search is in asinh.
    middle = jnp.median(each, axis=-1)
    width = model.extent[1] - model.extent[0] + jnp.abs(middle)
    ends = (jnp.arcsinh((end - middle) / width).clip(-700, 700) for end in (each.min(-1), each.max(-1)))
    return middle + width * jnp.sinh(bisect(miss, *ends))


@BriefKernel
def _tails(marginal: Marginal, x: Array) -> Array:
    return jnp.exp(marginal.log_cdf(jnp.stack([just_below(marginal, x), x])))


def quantile_bound(fitted: Fit, u: Any, confidence: Any, *, of_value: bool = False) -> np.ndarray:
    """What the quantile at the standard normal `u` stays below, with this confidence."""
    with jax.enable_x64(True):
        model, points = afresh((fitted._model, fitted._uncertainty.points))
        values = _quantiles(model, points, np.array(u, float), of_value)
    return fitted._uncertainty.quantile(values, confidence)


def predictive_quantile(fitted: Fit, u: Any) -> np.ndarray:
    """The quantile at the standard normal `u` of a new value, with the uncertainty of the parameters."""
    with jax.enable_x64(True):
        model, points = afresh((fitted._model, fitted._uncertainty.points))
        return np.asarray(_predicted(model, points, np.log(fitted._uncertainty.weights), np.array(u, float)))


def fitted_values(fitted: Fit, u: np.ndarray) -> np.ndarray:
    """The quantiles of one value or peak at the estimates."""
    with jax.enable_x64(True):
        estimates = {name: np.array([value]) for name, value in fitted.parameters.items()}
        return np.asarray(_quantiles(afresh(fitted._model), estimates, u.copy(), True))[..., 0]


def plotted_data(fitted: Fit) -> Measured:
    """The values or peaks that it was fitted to."""
    return fitted._data


def fit(
    kind: type[Marginal] | Callable[..., Marginal],
    data: Any,
    *,
    right_censored: Any = None,
    left_censored: Any = None,
    shifted: bool = False,
    start: Mapping[str, float] | None = None,
    threshold: float | None = None,
    separation: int | None = None,
    duration: float | None = None,
) -> Fit:
    """Fit a distribution to independent values, by maximum likelihood.

    It works in float64, and is not traced.

    Args:
        kind: A class such as `Weibull`; or, with `start`, any function from keywords to a marginal.
        data: The values, in any unit; at most ten million.
        right_censored: For each value, whether the true one is larger, as for a test that ran out.
        left_censored: For each value, whether the true one is at most that, as below a limit of detection.
        shifted: Whether to fit a lower bound too, for `Lognormal` and `Weibull`.
        start: A first guess for each argument of `kind` that is to be fitted.
        threshold: Fit only the values above it. `kind` is then the distribution of the excess.
        separation: Values above the threshold that are fewer entries apart are one storm, with one peak.
        duration: The time that the data cover. The peaks' `rate` is then fitted too, and the distribution is
            that of the largest value in one unit of this time.

    Returns:
        The distribution, and its parameters with their intervals.

    Raises:
        InputError: If an argument is wrong, or the data are too few or cannot fix the parameters.

    Examples:
        >>> lives = [61, 74, 83, 90, 97, 102, 111, 118, 126, 139, 150, 150]
        >>> result = rel.fit(rel.Weibull, lives, right_censored=np.equal(lives, 150))
        >>> print(f"{result.parameters['shape']:.2f} {result.distribution.quantile(0.05):.0f}")
        3.65 55
    """
    name, family = _family(kind, shifted, start)
    where = f"fit of {name}"
    values = numbers(where, "data", data)
    above = flags(where, "right_censored", right_censored, len(values))
    below = flags(where, "left_censored", left_censored, len(values))
    require_each(where, "data", values, ~(above & below), "censored on at most one side")
    measured = Measured(values, above, below)
    if threshold is None:
        require(separation is None and duration is None, f"{where}: separation and duration need a threshold")
        require_each(where, "data", values, family.support.holds(values), family.support.rule)
    else:
        threshold = numbers(where, "threshold", [threshold])[0]
        apart = None if separation is None else require_count("separation", separation, 1, 1e9)
        measured = peaks_over(measured, threshold, apart, where)
        require(
            family.support.holds(measured.values - threshold),
            f"{where}: each excess must be {family.support.rule}",
        )
    excess = measured._replace(values=measured.values - (threshold or 0))
    _require_information(excess, family, where)
    coordinates = family.start(excess.values)
    if duration is not None:
        duration = numbers(where, "duration", [duration])[0]
        require(duration > 0, f"{where}: duration must be positive")
        require("rate" not in family.names, f"{where}: with a duration, no parameter may be named 'rate'")
        coordinates = [*coordinates, np.log(len(excess.values) / duration)]
    model = MarginalModel(
        family,
        excess.tallied(),
        np.array([excess.values.min(), excess.values.max()]),
        None if threshold is None else np.array(threshold),
        np.array(float(len(excess.values))),
        None if duration is None else np.array(duration),
    )
    if start is not None:
        digest = fingerprint(MarginalModel.log_likelihood, afresh(model), np.array(coordinates, float))
        model = replace(model, fingerprint=digest)
    fields = estimate(
        model, coordinates, (*family.names, *["rate"] * (duration is not None)), where, family.advice
    )
    warn_if_few(where, len(excess.exact), "exact values")
    distance = _distance(model, fields["parameters"], excess, where)
    return Fit(
        **fields,
        name=name,
        distribution=model.distribution(fields["parameters"]),
        distance=distance,
        _data=measured,
    )


def _family(kind: Any, shifted: bool, start: Any) -> tuple[str, Family]:
    require(
        callable(kind),
        f"fit takes a kind of distribution, such as Weibull, and then the data; not {kind!r:.60}",
    )
    name = getattr(kind, "__name__", "<lambda>").replace("<lambda>", "own distribution")
    if start is not None:
        require(not shifted, "fit: with start, write the shift into the function, with Shifted")
        return name, custom_family(kind, start)
    if shifted:
        require(
            kind in SHIFTED,
            "fit: shifted is for Lognormal and Weibull; otherwise use Shifted in a function, with start",
        )
        return f"shifted {name}", SHIFTED[kind]
    require(
        kind in FAMILIES,
        f"fit of {name}: give a function from its parameters to the distribution, and a first guess "
        "for each as start",
    )
    return name, FAMILIES[kind]


def _require_information(data: Measured, family: Family, where: str) -> None:
    exact = data.exact
    needed = len(family.names) + 1
    uncensored = " that are not censored" * (len(exact) < len(data.values))
    require(
        len(exact) >= needed, f"{where}: it needs at least {needed} values{uncensored}, and has {len(exact)}"
    )
    varied = np.ptp(data.values) > _SAME * np.abs(data.values).max()
    counts_up = (
        family.geometry.power != 0 and len(family.names) == 1 and exact[0] != 0
    )  # one value fixes a mean
    require(varied or counts_up, f"{where}: all values are {exact[0]:g}, which says nothing of the spread")
    require(not (uncensored and family.penalised), f"{where}: censored values cannot fix its bounds")


def _distance(model: MarginalModel, parameters: dict[str, float], data: Measured, where: str) -> float:
    """Kolmogorov's, with a warning if it is large."""
    x, *empirical = data.empirical()
    filled = np.resize(x, len(model.tallied["log_pdf"][0]))  # so that the kernel serves other data too
    with jax.enable_x64(True):
        fitted = np.asarray(_tails(model.of_excess(parameters), filled))[:, : len(x)]
    distance = float(np.abs(fitted - empirical).max())
    # Rounded values are tied, which alone leaves half a step on either side.
    beyond_ties = np.abs((fitted - empirical).mean(0)).max()
    if beyond_ties > max(_POOR_FIT / np.sqrt(len(data.exact)), _NOTABLE_DISTANCE):
        warnings.warn(
            f"{where}: it does not describe the data, whose distribution function is up to "
            f"{distance:.2f} away. Look at plot(), and try others with compare_fits",
            AssumptionWarning,
            stacklevel=3,
        )
    return distance
