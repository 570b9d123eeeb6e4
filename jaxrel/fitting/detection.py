"""A probability-of-detection curve from hits and misses (Berens 1989)."""

import warnings
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, sigmoid
from scipy import special

from jaxrel.core import figures
from jaxrel.core.errors import AssumptionWarning, require
from jaxrel.core.special import log_cdf_of_hazard
from jaxrel.fitting.checks import misses_outcomes, warn_of_poor_fit
from jaxrel.fitting.data import counted, flags, numbers, require_each
from jaxrel.fitting.fitted import Decided, Fitted, chance, estimate, warn_if_few
from jaxrel.fitting.maximum import climb
from jaxrel.fitting.model import Coordinates, Geometry, StatisticalModel, padded
from jaxrel.fitting.paper import ALONG, MOST_MARKS
from jaxrel.observations import ExponentialCurve, LogLogisticCurve
from jaxrel.observations.curves import Curve
from jaxrel.variables import Marginal
from jaxrel.variables.vector import Values

_WHERE = "fit_detection_curve"
_SHOWS_A_CEILING = 3.84  # twice the gain in log-likelihood, which 1 in 40 studies without one reaches
_FIRST_CEILING = 0.9
_BINS = 8  # of trials, for the plot of the share that was found


class HitsAndMisses(StatisticalModel):
    """The coordinates are ln of the scale; or ln of the slope, and the log-odds at the `pivot`.

    A ceiling adds its log-odds.
    """

    counts: np.ndarray
    log_size: np.ndarray
    found: np.ndarray
    pivot: np.ndarray  # the mean of ln size
    exponential: bool = eqx.field(static=True)
    has_ceiling: bool = eqx.field(static=True, default=False)

    @property
    def geometry(self) -> Geometry:
        return Geometry()

    @property
    def names(self) -> tuple[str, ...]:
        return (("scale",) if self.exponential else ("median", "slope")) + ("ceiling",) * self.has_ceiling

    def parameters(self, c: Coordinates) -> Values:
        values = [jnp.exp(c[0])]
        if not self.exponential:
            values.insert(0, jnp.exp(self.pivot - c[1] * jnp.exp(-c[0])))
        return dict(zip(self.names, values + [sigmoid(c[-1])] * self.has_ceiling, strict=True))

    def _log_chances(self, c: Coordinates) -> tuple[Array, Array]:
        """Of a hit and of a miss, in each trial."""
        if self.exponential:
            log_hazard = self.log_size - c[0]
            hit, miss = log_cdf_of_hazard(log_hazard), -jnp.exp(log_hazard)
        else:
            log_odds = c[1] + jnp.exp(c[0]) * (self.log_size - self.pivot)
            hit, miss = log_sigmoid(log_odds), log_sigmoid(-log_odds)
        if not self.has_ceiling:
            return hit, miss
        return log_sigmoid(c[-1]) + hit, jnp.logaddexp(log_sigmoid(-c[-1]), log_sigmoid(c[-1]) + miss)

    def log_likelihood(self, c: Coordinates) -> Array:
        return counted(self.counts, jnp.where(self.found, *self._log_chances(c)))

    def objective(self, c: Coordinates) -> Array:
        """Under a ceiling a step may explain the trials best, so the estimate is the posterior's mode."""
        return self.log_likelihood(c) + (self.log_prior(c) if self.has_ceiling else 0)

    def log_prior(self, c: Coordinates) -> Array | float:
        """Jeffreys's, from Fisher's information, over the root of the slope.

        A prior that is flat in the slope favours steep curves, and its a90/95 holds in 80 to 90 % of studies.
        Jeffreys's own gives 93 to 96 %, and the root takes that to 95 % and more.
        """
        # A trial's information is p' p' / (p (1 - p)), which is minus the product of the two scores.
        of_hit, of_miss = zip(
            *(jax.jvp(self._log_chances, (c,), (axis,))[1] for axis in jnp.eye(len(c))), strict=True
        )
        information = -jnp.array([[counted(self.counts, one * other) for one in of_hit] for other in of_miss])
        return _log_determinant(information) / 2 - (0 if self.exponential else c[0] / 2)


def _log_determinant(matrix: Any) -> Array:
    """Of a tiny symmetric matrix, by elimination, which is far quicker to differentiate than LAPACK's."""
    rest = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0]
    return jnp.log(matrix[0, 0]) + (_log_determinant(rest) if len(rest) else 0)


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
            The size, in the trials' unit. It is infinite if the curve may level off below that probability.
        """
        probability = chance("probability", probability)[..., None]
        p: Any = self.parameters if confidence is None else self._uncertainty.points
        with np.errstate(all="ignore"):  # a slope near zero puts the size out of range
            share = np.minimum(probability / p.get("ceiling", 1), 1)
            if self._model.exponential:
                sizes = -p["scale"] * np.log1p(-share)
            else:
                sizes = np.exp(np.log(p["median"]) + special.logit(share) / p["slope"])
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

    def _draw(self) -> Any:
        sizes, found = trials_of(self)
        figure, (axes,) = figures.new()
        axes.semilogx(
            sizes[:MOST_MARKS], found[:MOST_MARKS], "|", color=figures.GREY, label="hits and misses"
        )
        groups = np.array_split(np.argsort(sizes, kind="stable"), min(_BINS, len(sizes)))
        middles, shares = np.transpose([(np.median(sizes[group]), found[group].mean()) for group in groups])
        axes.plot(middles, shares, "o", color="black", markersize=4, label="share found")
        grid = np.geomspace(sizes.min() / 1.5, sizes.max() * 1.5, ALONG)
        axes.plot(grid, chance_found(self.parameters, grid), color=figures.BLUE, label="fit")
        chances = chance_found(self._uncertainty.points, grid[:, None])
        axes.fill_between(grid, *self._uncertainty.quantile(chances, [0.025, 0.975]).T, **figures.BAND)
        axes.set(xlabel="size of the flaw", ylabel="probability of detection", xlim=grid[[0, -1]])
        size = self.size_found()
        axes.set_title(
            "Detection curve: " + (f"a90/95 is {size:.3g}" if size < np.inf else "no size has a90/95")
        )
        axes.legend(loc="center right", **figures.LEGEND)
        return figure


def trials_of(fitted: DetectionFit) -> tuple[np.ndarray, np.ndarray]:
    """The sizes, and which were found."""
    trials = fitted._model
    real = trials.counts > 0
    return np.exp(trials.log_size[real]), trials.found[real]


def chance_found(parameters: dict[str, Any], sizes: np.ndarray) -> np.ndarray:
    """The curve with these parameters, in float64."""
    if "scale" in parameters:
        return parameters.get("ceiling", 1) * -np.expm1(-sizes / parameters["scale"])
    with np.errstate(all="ignore"):  # a slope near zero puts the median out of range
        log_odds = parameters["slope"] * np.log(sizes / parameters["median"])
    return parameters.get("ceiling", 1) * special.expit(log_odds)


def fit_detection_curve(
    sizes: Any, found: Any, *, kind: type[Curve] = LogLogisticCurve, ceiling: bool | None = None
) -> DetectionFit:
    """Fit a probability-of-detection curve to independent trials on flaws of known size.

    Args:
        sizes: That of the flaw in each trial, in the unit of the damage.
        found: For each trial, whether the flaw was found.
        kind: `LogLogisticCurve` or `ExponentialCurve`.
        ceiling: Whether the curve levels off below 1. By default it does if the trials show that.

    Returns:
        The curve, and its parameters with their intervals.

    Raises:
        InputError: If the trials cannot fix the curve.
    """
    require(
        kind in (LogLogisticCurve, ExponentialCurve),
        f"{_WHERE}: kind must be LogLogisticCurve or ExponentialCurve",
    )
    require(isinstance(ceiling, bool | None), f"{_WHERE}: ceiling must be True, False or None")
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
    if ceiling is not False:
        model, start = _with_ceiling_if_shown(model, np.array(start), always=bool(ceiling))
    fields = estimate(model, start, model.names, _WHERE, "Use more trials.")
    warn_if_few(_WHERE, *min((int(found.sum()), "hits"), (int((~found).sum()), "misses")))
    _check(fields["parameters"], sizes, found, told_of_ceiling=bool(ceiling))
    return DetectionFit(**fields, curve=kind(**fields["parameters"]))


def _with_ceiling_if_shown(
    plain: HitsAndMisses, start: np.ndarray, always: bool
) -> tuple[HitsAndMisses, Any]:
    """The model that a test of the likelihoods' ratio chooses, and where its search is to start."""
    best, without = climb(plain, [start])
    capped = replace(plain, has_ceiling=True)
    # Large flaws that were missed flatten the plain curve. So also start steep, at the smaller flaws found.
    rise = np.quantile(plain.log_size[plain.found & (plain.counts > 0)], 0.1)
    steep = [rise] if plain.exponential else [best[0] + 1, np.exp(best[0] + 1) * (plain.pivot - rise)]
    found, with_it = climb(capped, [np.append(c, special.logit(_FIRST_CEILING)) for c in (best, steep)])
    return (capped, found) if always or 2 * (with_it - without) > _SHOWS_A_CEILING else (plain, start)


def _check(parameters: dict[str, float], sizes: np.ndarray, found: np.ndarray, told_of_ceiling: bool) -> None:
    if "ceiling" in parameters and not told_of_ceiling:
        warnings.warn(
            f"{_WHERE}: detection levels off at {parameters['ceiling']:.1%}, so the curve has that ceiling. "
            "No size is found more often",
            AssumptionWarning,
            stacklevel=3,
        )
    if misses_outcomes(sizes, found, chance_found(parameters, sizes), len(parameters)):
        warn_of_poor_fit(
            _WHERE,
            "in which some sizes are found more or less often. Look at plot(), or use a TabulatedCurve",
        )
