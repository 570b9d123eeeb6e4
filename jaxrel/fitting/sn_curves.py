"""An S-N curve from tests with run-outs: log10 N = log10 K - m log10 S, with normal scatter."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrel.core import figures
from jaxrel.core.errors import AssumptionWarning, require
from jaxrel.core.kernel import BriefKernel
from jaxrel.deterioration import SNCurve
from jaxrel.fitting.checks import misses_lives, warn_of_poor_fit
from jaxrel.fitting.data import flags, numbers, require_each
from jaxrel.fitting.fatigue import FatigueTests
from jaxrel.fitting.fitted import Decided, Fitted, chance, estimate, warn_if_few
from jaxrel.fitting.maximum import climb
from jaxrel.fitting.model import afresh, padded
from jaxrel.fitting.paper import ALONG
from jaxrel.variables import Conditional, Lognormal, Marginal, Normal
from jaxrel.variables.vector import Values

_WHERE = "fit_sn_curve"
_NO_SCATTER = 1e-9  # in log10 N
# Twice the gain in log-likelihood that each must bring. Of straight curves about 2 % reach it.
_SHOWS_A_KNEE = 8.0
_SHOWS_A_LIMIT = 6.0
_BENDS = {"knee_stress": "knee", "fatigue_limit": "fatigue limit"}
_SPARE_FAILURES = 3  # beyond the number of parameters, for a knee or a limit to be tried


class SNFit(Fitted):
    """The mean S-N curve, with `log10_k` and `exponent`, and the scatter `log10_std` of log10 N about it.

    With a knee, the parameters also hold its `knee_stress`, the `lower_exponent` below it, and the
    `log10_std_growth` of the scatter for each decade of stress below it. With a fatigue limit, they hold its
    median `fatigue_limit` and its `fatigue_limit_log10_std` among specimens.
    """

    def design_curve(self, *, survival: float = 0.977, confidence: float = 0.75) -> SNCurve:
        """The curve that a share of specimens outlives. It is parallel to the mean curve, down to any knee.

        It takes no credit for a fatigue limit, which a few larger ranges in a spectrum would remove.

        Args:
            survival: That share; the default is two standard deviations.
            confidence: That the share is no smaller, at the mean logarithm of the tested stresses;
                below a knee, at the least stress of a failure.

        Returns:
            The curve, in the tests' unit of stress.
        """
        levels = chance("survival", survival), chance("confidence", confidence)
        exponent = self.parameters["exponent"]
        stress, _, ran_out = tests_of(self)
        knee = self.parameters.get("knee_stress", 0)
        on_line = (stress > knee) & ~(ran_out & self._model.has_limit)
        middle = np.log10(stress[on_line]).mean()
        log10_k = float(life_bound(self, middle, *levels) + exponent * middle)
        if not knee:
            return SNCurve(log10_k, exponent)
        lowest = self._model.knee_bounds[0]
        at_knee = log10_k - exponent * np.log10(knee)
        slope = float((life_bound(self, lowest, *levels) - at_knee) / (np.log10(knee) - lowest))
        require(slope > 0, "design_curve: the scatter below the knee is too uncertain for so sure a curve")
        return SNCurve(log10_k, exponent, knee_cycles=float(10**at_knee), lower_exponent=slope)

    def variables(self, name: str) -> dict[str, Marginal]:
        """The curve of one new specimen, with the uncertainty of the fit, for a `RandomVector`.

        Args:
            name: The start of the variables' names.

        Returns:
            `name + "_log10_k"`, which holds the scatter too, and `name + "_exponent"`. Use both: they depend
            on each other through the standard normals `name + "_fit"`. A knee adds `name + "_knee_cycles"`
            and `name + "_lower_exponent"`, and a fatigue limit adds the specimen's `name + "_fatigue_limit"`.
        """
        laws = {
            f"{name}_log10_k": lambda p: Normal(mean=p["log10_k"], std=p["log10_std"]),
            f"{name}_exponent": lambda p: Decided(p["exponent"]),
        }
        if self._model.has_limit:
            laws[f"{name}_fatigue_limit"] = lambda p: Lognormal(
                log_mean=jnp.log(p["fatigue_limit"]), log_std=np.log(10) * p["fatigue_limit_log10_std"]
            )
        variables = self._variables(name, laws)
        if not self._model.has_knee:
            return variables

        def knee_cycles(v: Values) -> Marginal:
            p = self._parameters_at(v[f"{name}_fit"])
            return Decided(10 ** (v[f"{name}_log10_k"] - p["exponent"] * jnp.log10(p["knee_stress"])))

        def lower_exponent(v: Values) -> Marginal:
            p = self._parameters_at(v[f"{name}_fit"])
            own_normal = (v[f"{name}_log10_k"] - p["log10_k"]) / p["log10_std"]
            return Decided(p["lower_exponent"] + own_normal * p["log10_std_growth"])

        return variables | {
            f"{name}_{law.__name__}": Conditional(law) for law in (knee_cycles, lower_exponent)
        }

    def __repr__(self) -> str:
        stress, _, ran_out = tests_of(self)
        return self._described(f"S-N curve from {len(stress):,} tests, of which {ran_out.sum():,} ran out")

    def _draw(self) -> Any:
        stress, cycles, ran_out = tests_of(self)
        figure, (axes,) = figures.new()
        axes.loglog(cycles[~ran_out], stress[~ran_out], "o", color="black", markersize=3, label="failed")
        if ran_out.any():
            axes.plot(cycles[ran_out], stress[ran_out], ">", color=figures.RED, markersize=5, label="ran out")
        grid = np.geomspace(stress.min() / 1.1, stress.max() * 1.1, ALONG)
        mean = log_life(self.parameters, np.log10(grid), 0.5)
        axes.plot(10**mean, grid, color=figures.BLUE, label="mean curve")
        axes.fill_betweenx(
            grid, *10 ** life_bound(self, np.log10(grid), 0.5, [0.025, 0.975]).T, **figures.BAND
        )
        design = self.design_curve()
        lives = 10 ** (design.log10_k - design.exponent * np.log10(grid))
        if design.knee_cycles is not None and design.lower_exponent is not None:
            lives *= np.maximum(lives / design.knee_cycles, 1) ** (
                design.lower_exponent / design.exponent - 1
            )
        axes.plot(lives, grid, "--", color=figures.GREY, label="design curve")
        if limit := self.parameters.get("fatigue_limit"):
            axes.axhline(limit, color=figures.BLUE, linestyle=":", label="median fatigue limit")
        axes.set(xlabel="cycles", ylabel="stress range", title=repr(self).partition(";")[0])
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("{x:g}" if grid[-1] < 10 * grid[0] else "")
        axes.legend(**figures.LEGEND)
        return figure


def tests_of(fitted: SNFit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stresses, the cycles, and which tests ran out."""
    tests = fitted._model
    real = tests.counts > 0
    return 10 ** tests.log_stress[real], 10 ** tests.log_cycles[real], tests.ran_out[real]


def log_life(p: dict[str, Any], log_stress: Any, survival: Any) -> np.ndarray:
    """The log10 N that the share `survival` outlives, of the specimens that are above their fatigue limit."""
    u = -special.ndtri(survival)
    life = p["log10_k"] - p["exponent"] * log_stress + u * p["log10_std"]
    if "knee_stress" not in p:
        return life
    below = np.maximum(np.log10(p["knee_stress"]) - log_stress, 0)
    return life + (p["lower_exponent"] - p["exponent"] + u * p["log10_std_growth"]) * below


def life_bound(fitted: SNFit, log_stress: Any, survival: Any, confidence: Any) -> np.ndarray:
    """What `log_life` exceeds with this confidence."""
    lives = log_life(fitted._uncertainty.points, np.asarray(log_stress)[..., None], survival)
    return fitted._uncertainty.quantile(lives, 1 - np.asarray(confidence))


def fit_sn_curve(
    stress: Any, cycles: Any, *, ran_out: Any = None, exponent: float | None = None, straight: bool = False
) -> SNFit:
    """Fit N = K S^-m to fatigue tests with lognormal lives; with a knee or a fatigue limit if they show one.

    Args:
        stress: The stress range of each test, in any unit.
        cycles: The cycles at which it failed or was stopped.
        ran_out: For each test, whether it was stopped before it failed.
        exponent: m, if it is fixed, as at 3 for welds.
        straight: Whether to fit one line through all tests, whatever they show.

    Returns:
        The mean curve and the scatter, with their intervals.

    Raises:
        InputError: If the tests are too few or cannot fix the curve.
    """
    stress = numbers(_WHERE, "stress", stress)
    cycles = numbers(_WHERE, "cycles", cycles)
    require(len(stress) == len(cycles), f"{_WHERE}: there are {len(stress)} stresses and {len(cycles)} lives")
    require_each(_WHERE, "stress", stress, stress > 0, "above 0")
    require_each(_WHERE, "cycles", cycles, cycles > 0, "above 0")
    failed = ~flags(_WHERE, "ran_out", ran_out, len(stress))
    needed = 4 if exponent is None else 3
    require(failed.sum() >= needed, f"{_WHERE}: it needs at least {needed} failures, and has {failed.sum()}")
    x = np.log10(stress)
    y = np.log10(cycles)
    pivot = x.mean()
    if exponent is None:
        require(np.ptp(x[failed]) > 0, f"{_WHERE}: all failures are at one stress, so give the exponent")
        slope = -np.polyfit(x[failed] - pivot, y[failed], 1)[0]
    else:
        slope = numbers(_WHERE, "exponent", [exponent])[0]
        require(slope > 0, f"{_WHERE}: exponent must be positive")
    at_pivot = y + slope * (x - pivot)
    require(
        at_pivot.std() > _NO_SCATTER,
        f"{_WHERE}: the tests lie on one line, which says nothing of the scatter",
    )
    start = [np.log(at_pivot.std()), at_pivot.mean(), slope][: needed - 1]
    counts, log_stress, log_cycles, stopped = padded(np.ones(len(x)), x, y, ~failed)
    levels = np.unique(x[failed])
    knee_bounds = np.array([levels[0], levels[-2:][0]])
    fixed = None if exponent is None else np.array(slope)
    model = FatigueTests(counts, log_stress, log_cycles, stopped, np.array(pivot), fixed, knee_bounds)
    if not straight and len(levels) > 1:
        model, start = _bent_if_shown(model, start, x[failed], y[failed])
    fields = estimate(model, start, model.names, _WHERE, "Use more failures.")
    require(
        fields["parameters"]["exponent"] > 0,
        f"{_WHERE}: the lives do not fall as the stress rises. Check the data, or give the exponent",
    )
    warn_if_few(_WHERE, int(failed.sum()), "failures")
    result = SNFit(**fields)
    _check(result)
    return result


def _bent_if_shown(line: FatigueTests, start: Any, x: np.ndarray, y: np.ndarray) -> tuple[FatigueTests, Any]:
    """The model that tests of the likelihoods' ratio choose, and where its search is to start.

    x and y are the failures'. The tests leave the exponent free, so that a wrong one is not taken for a knee.
    """
    slope, at_pivot = np.polyfit(x - line.pivot, y, 1)
    scatter = np.std(y - at_pivot - slope * (x - line.pivot))
    if scatter < _NO_SCATTER:
        return line, start
    free = replace(line, exponent=None)
    first = np.array([np.log(scatter), at_pivot, -slope])
    best, straight = climb(free, [first])
    chosen, most = free, 0.0
    may_bend = line.knee_bounds[0] < line.knee_bounds[1]
    for has_knee, has_limit in (False, True), (True, False), (True, True):
        model = replace(free, has_knee=has_knee, has_limit=has_limit)
        spare = len(x) - len(model.names)
        if spare < _SPARE_FAILURES or (has_knee and not may_bend) or (has_limit and not line.ran_out.any()):
            continue
        if has_knee and has_limit and chosen is free:
            continue
        found, log_likelihood = climb(model, model.starts(first))
        # With few failures the ratio runs high, by about their number over the degrees of freedom.
        gain = 2 * (log_likelihood - straight) * spare / len(x)
        if (excess := gain - _SHOWS_A_KNEE * has_knee - _SHOWS_A_LIMIT * has_limit) > most:
            chosen, most, best = model, excess, found
    if chosen is free:
        return line, start
    if line.exponent is None:
        return chosen, best
    fixed = replace(chosen, exponent=line.exponent)
    return fixed, climb(fixed, [np.delete(best, 2), *fixed.starts(start)])[0]


_log_terms = BriefKernel(FatigueTests.log_terms)


def _check(fitted: SNFit) -> None:
    tests, p = fitted._model, fitted.parameters
    shown = [f"a {noun} at a stress of {p[key]:.4g}" for key, noun in _BENDS.items() if key in p]
    if shown:
        warnings.warn(
            f"{_WHERE}: the tests show {' and '.join(shown)}, so log10_k and exponent are those of the line "
            "above. straight=True fits one line through all",
            AssumptionWarning,
            stacklevel=3,
        )
    with jax.enable_x64(True):
        log_survival = np.asarray(_log_terms(afresh(tests), fitted._uncertainty.error.centre.copy())[1])
    real = tests.counts > 0
    if misses_lives(tests.log_stress[real], ~tests.ran_out[real], log_survival[real]):
        warn_of_poor_fit(_WHERE, "whose lives at some stresses are longer or shorter. Look at plot()")
