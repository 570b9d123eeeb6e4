"""A marginal distribution from measured values, by maximum likelihood."""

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

from jaxrel.core import figures
from jaxrel.core.errors import require, require_count
from jaxrel.core.fingerprint import Fingerprint, fingerprint
from jaxrel.core.kernel import BriefKernel
from jaxrel.core.roots import bisect
from jaxrel.core.special import as_float, log_normal_cdf, log_sum
from jaxrel.fitting.checks import misses_outcomes, warn_of_poor_fit
from jaxrel.fitting.custom import custom_family
from jaxrel.fitting.data import Measured, log_likelihood, numbers, read_values, require_each
from jaxrel.fitting.families import FAMILIES, SHIFTED, Family
from jaxrel.fitting.fitted import Fitted, chance, estimate, warn_if_few
from jaxrel.fitting.model import Coordinates, Geometry, StatisticalModel, afresh, padded
from jaxrel.fitting.paper import probability_paper
from jaxrel.fitting.peaks import LargestPeak, peaks_over
from jaxrel.fitting.rounding import rounded
from jaxrel.variables import Marginal
from jaxrel.variables.distributions import GeneralisedPareto, Shifted
from jaxrel.variables.marginal import just_below
from jaxrel.variables.vector import Values

# Kolmogorov's distance times sqrt(n): the true distribution passes it once in a hundred times.
_POOR_FIT = 1.63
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
        censored = np.sum(self._data.above | self._data.below)
        between = self._data.between.sum()
        noun = "values" if self._model.threshold is None else f"peaks over {self._model.threshold:g}"
        data = f"{len(self._data.values):,} {noun}" + (f", {censored:,} of them censored" if censored else "")
        data += f", {between:,} in intervals" if between else ""
        return self._described(f"{self.name} from {data}")

    def _draw(self) -> Any:
        with probability_paper(self._data, repr(self).partition(";")[0]) as (axes, u):
            axes.plot(fitted_values(self, u), u, color=figures.BLUE, label="fit")
            axes.fill_betweenx(u, *quantile_bound(self, u, [0.025, 0.975], of_value=True).T, **figures.BAND)
        return axes.figure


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


def fit(
    kind: type[Marginal] | Callable[..., Marginal],
    data: Any,
    *,
    right_censored: Any = None,
    left_censored: Any = None,
    upper: Any = None,
    resolution: float | None = None,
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
        upper: For each value, the upper end of the interval in which it lies; `data` then holds the lower
            ones. An end may be infinite, and equal ends are an exact value.
        resolution: The step to which the values are rounded, or the width of the classes whose middles they
            are; 0 for exact values. By default it is read from values that are tied on an even grid.
        shifted: Whether to fit a lower bound too, for `Lognormal` and `Weibull`.
        start: A first guess for each argument of `kind` that is to be fitted.
        threshold: Fit only the values above it. `kind` is then the distribution of the excess.
        separation: Values above the threshold that are fewer entries apart are one storm, with one peak.
            By default it is estimated, if such values cluster.
        duration: The time that the data cover. The peaks' `rate` is then fitted too, and the distribution is
            that of the largest value in one unit of this time.

    Returns:
        The distribution, and its parameters with their intervals.

    Raises:
        InputError: If the data are too few or cannot fix the parameters.

    Examples:
        >>> lives = [61, 74, 83, 90, 97, 102, 111, 118, 126, 139, 150, 150]
        >>> result = rel.fit(rel.Weibull, lives, right_censored=np.equal(lives, 150))
        >>> print(f"{result.parameters['shape']:.2f} {result.distribution.quantile(0.05):.0f}")
        3.65 55
    """
    name, family = _family(kind, shifted, start)
    where = f"fit of {name}"
    measured = read_values(where, data, upper, right_censored, left_censored)
    if threshold is None:
        require(separation is None and duration is None, f"{where}: separation and duration need a threshold")
    else:
        threshold = numbers(where, "threshold", [threshold])[0]
        apart = None if separation is None else require_count("separation", separation, 1, 1e9)
        measured = peaks_over(measured, threshold, apart, where)
    measured, threshold, step = rounded(measured, threshold, resolution, family.has_atoms, where)
    excess = _within_support(measured.minus(threshold or 0), family, threshold is not None, where)
    _require_information(excess, family, where)
    extent = np.array([excess.values.min(), excess.values.max()])
    if family.penalised and excess.between.any():
        # A bound may lie within the outermost interval, and the likelihood has a kink where it leaves that.
        extent = np.array([excess.bounds[:, 1].min(), excess.bounds[:, 0].max()])
        require(extent[0] < extent[1], f"{where}: the intervals are too few or too wide to fix its bounds")
        family = family._replace(geometry=Geometry(smooth=False))
    coordinates = family.start(excess.values)
    if duration is not None:
        duration = numbers(where, "duration", [duration])[0]
        require(duration > 0, f"{where}: duration must be positive")
        require("rate" not in family.names, f"{where}: with a duration, no parameter may be named 'rate'")
        coordinates = [*coordinates, np.log(len(excess.values) / duration)]
    model = MarginalModel(
        family,
        (excess.open_below() if family.is_steep_at_its_bound else excess).tallied(),
        extent,
        None if threshold is None else np.array(threshold),
        np.array(float(len(excess.values))),
        None if duration is None else np.array(duration),
    )
    if start is not None:
        digest = fingerprint(MarginalModel.log_likelihood, afresh(model), np.array(coordinates, float))
        model = replace(model, fingerprint=digest)
    names = *family.names, *["rate"] * (duration is not None)
    fields = estimate(model, coordinates, names, where, _advice(family, excess, step))
    warn_if_few(
        where,
        _informative(excess),
        "exact values" if len(excess.exact) == _informative(excess) else "informative values",
    )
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


def _within_support(data: Measured, family: Family, of_excess: bool, where: str) -> Measured:
    """Refuse what the family cannot give. Of an interval a part is enough, and its value moves there."""
    values = data.values
    if data.ends is not None:
        for share in (0.25, 0.75):
            inner = data.ends @ [1 - share, share]
            values = np.where(data.between & ~family.support.holds(values), inner, values)
    holds = family.support.holds(values) | (data.between & family.has_atoms)
    require(holds.all() or not of_excess, f"{where}: each excess must be {family.support.rule}")
    require_each(where, "data", data.values, holds, family.support.rule)
    return data._replace(values=values)


def _informative(data: Measured) -> int:
    """The values that are bounded on both sides, and the pairs of a lower and an upper bound."""
    return int(np.sum(~data.above & ~data.below) + min(data.above.sum(), data.below.sum()))


def _require_information(data: Measured, family: Family, where: str) -> None:
    count = _informative(data)
    needed = len(family.names) + 1
    uncensored = " that are not censored" * (count < len(data.values))
    if data.above.any() and data.below.any():
        uncensored += ", or pairs of a lower and an upper bound"
    require(count >= needed, f"{where}: it needs at least {needed} values{uncensored}, and has {count}")
    first = data.values[0]
    varied = np.ptp(data.values) > _SAME * np.abs(data.values).max()
    counts_up = family.geometry.power != 0 and len(family.names) == 1 and first != 0  # one value fixes a mean
    require(varied or counts_up, f"{where}: all values are {first:g}, which says nothing of the spread")
    require(not (uncensored and family.penalised), f"{where}: censored values cannot fix its bounds")


def _advice(family: Family, data: Measured, step: float) -> str:
    """What to try if the likelihood has no maximum."""
    distinct = len(np.unique(data.values))
    if step:
        return (
            f"{family.advice} The values count as rounded to {step:g}, in {distinct:,} classes, which may be "
            "too few. If they are exact, give resolution=0."
        )
    if np.all(data.above | data.below):
        return "Passes and failures must overlap, and failures must grow more common as the values rise."
    tied = distinct < len(data.values) / 2 and data.ends is None and not family.has_atoms
    return (
        family.advice
        + " Many values are tied: if they stand for classes, give their ends, with upper." * tied
    )


def _distance(model: MarginalModel, parameters: dict[str, float], data: Measured, where: str) -> float:
    """Kolmogorov's, with a warning if the fit is poor."""

    def fitted_at(x: np.ndarray) -> np.ndarray:
        filled = padded(x, x)[1]  # so that the kernel serves other data too
        with jax.enable_x64(True):
            return np.asarray(_tails(model.of_excess(parameters), filled))[:, : len(x)]

    x, *empirical = data.empirical()
    fitted = fitted_at(x)
    distance = float(np.abs(fitted - empirical).max())
    bounds = data.bounds[~data.above & ~data.below]
    if len(bounds):
        # Tied values alone leave half a step on either side, and intervals that overlap blur the estimate.
        beyond_ties = np.abs((fitted - empirical).mean(0)).max()
        overlap = np.any(
            np.searchsorted(x, bounds[:, 1], "right") - np.searchsorted(x, bounds[:, 0], "right") > 1
        )
        is_poor = beyond_ties > max(
            _POOR_FIT / len(bounds) ** (1 / 3 if overlap else 1 / 2), _NOTABLE_DISTANCE
        )
    else:
        is_poor = misses_outcomes(data.values, data.below, fitted_at(data.values)[1], len(parameters))
    if is_poor:
        warn_of_poor_fit(
            where,
            f"whose distribution function is up to {distance:.2f} away. Look at plot(), and try others with "
            "compare_fits",
        )
    return distance
