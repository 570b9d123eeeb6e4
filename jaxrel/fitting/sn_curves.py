"""An S-N curve from tests with run-outs: log10 N = log10 K - m log10 S, with normal scatter."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxrel.core.errors import require
from jaxrel.core.special import log_normal_cdf, log_normal_density
from jaxrel.deterioration import SNCurve
from jaxrel.fitting.data import counted, flags, numbers, require_each
from jaxrel.fitting.fitted import Decided, Fitted, chance, estimate, warn_if_few
from jaxrel.fitting.model import Coordinates, Geometry, StatisticalModel, padded
from jaxrel.variables import Marginal, Normal
from jaxrel.variables.vector import Values

_WHERE = "fit_sn_curve"
_NO_SCATTER = 1e-9  # in log10 N


class FatigueTests(StatisticalModel):
    """The coordinates are ln of the scatter, the mean log10 N at the `pivot` and, unless it is fixed, m."""

    counts: np.ndarray
    log_stress: np.ndarray
    log_cycles: np.ndarray
    ran_out: np.ndarray
    pivot: np.ndarray  # the mean log10 S
    exponent: np.ndarray | None

    @property
    def geometry(self) -> Geometry:
        return Geometry(power=2, locations=2 if self.exponent is None else 1)

    def parameters(self, c: Coordinates) -> Values:
        exponent = c[2] if self.exponent is None else jnp.asarray(self.exponent, float)
        return {"log10_k": c[1] + exponent * self.pivot, "exponent": exponent, "log10_std": jnp.exp(c[0])}

    def log_likelihood(self, c: Coordinates) -> Array:
        mean = c[1] - self.parameters(c)["exponent"] * (self.log_stress - self.pivot)
        u = (self.log_cycles - mean) / jnp.exp(c[0])
        of_cycles = log_normal_density(u) - c[0] - self.log_cycles * np.log(10) - np.log(np.log(10))
        return counted(self.counts, jnp.where(self.ran_out, log_normal_cdf(-u), of_cycles))


class SNFit(Fitted):
    """The mean S-N curve, with `log10_k` and `exponent`, and the scatter `log10_std` of log10 N about it."""

    def design_curve(self, *, survival: float = 0.977, confidence: float = 0.75) -> SNCurve:
        """The curve that a share of specimens outlives. It is parallel to the mean curve.

        Args:
            survival: That share; the default is two standard deviations.
            confidence: That the share is no smaller, at the mean logarithm of the tested stresses.

        Returns:
            The curve, in the tests' unit of stress.

        Raises:
            InputError: If an argument is wrong.
        """
        exponent = self.parameters["exponent"]
        log_cycles = life_bound(
            self, self._model.pivot, chance("survival", survival), chance("confidence", confidence)
        )
        return SNCurve(float(log_cycles + exponent * self._model.pivot), exponent)

    def variables(self, name: str) -> dict[str, Marginal]:
        """The curve of one new specimen, with the uncertainty of the fit, for a `RandomVector`.

        Args:
            name: The start of the variables' names.

        Returns:
            `name + "_log10_k"`, which holds the scatter too, and `name + "_exponent"`. Use both: they depend
            on each other through the standard normals `name + "_fit"`.
        """
        laws = {
            f"{name}_log10_k": lambda p: Normal(mean=p["log10_k"], std=p["log10_std"]),
            f"{name}_exponent": lambda p: Decided(p["exponent"]),
        }
        return self._variables(name, laws)

    def __repr__(self) -> str:
        stress, _, ran_out = tests_of(self)
        return self._described(f"S-N curve from {len(stress):,} tests, of which {ran_out.sum():,} ran out")


def tests_of(fitted: SNFit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stresses, the cycles, and which tests ran out."""
    tests = fitted._model
    real = tests.counts > 0
    return 10 ** tests.log_stress[real], 10 ** tests.log_cycles[real], tests.ran_out[real]


def life_bound(fitted: SNFit, log_stress: np.ndarray, survival: Any, confidence: Any) -> np.ndarray:
    """The log10 N that the share `survival` outlives, with this confidence."""
    p = fitted._uncertainty.points
    lives = p["log10_k"] - p["exponent"] * log_stress[..., None] - special.ndtri(survival) * p["log10_std"]
    return fitted._uncertainty.quantile(lives, 1 - np.asarray(confidence))


def fit_sn_curve(stress: Any, cycles: Any, *, ran_out: Any = None, exponent: float | None = None) -> SNFit:
    """Fit N = K S^-m to fatigue tests: lognormal lives of one scatter, one slope, and no fatigue limit.

    Args:
        stress: The stress range of each test, in any unit.
        cycles: The cycles at which it failed or was stopped.
        ran_out: For each test, whether it was stopped before it failed.
        exponent: m, if it is fixed, as at 3 for welds.

    Returns:
        The mean curve and the scatter, with their intervals.

    Raises:
        InputError: If an argument is wrong, or the tests are too few or cannot fix the curve.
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
    columns = padded(np.ones(len(x)), x, y, ~failed)
    model = FatigueTests(*columns, np.array(pivot), None if exponent is None else np.array(slope))  # type: ignore[call-arg]
    fields = estimate(model, start, ("log10_k", "exponent", "log10_std"), _WHERE, "Use more failures.")
    require(
        fields["parameters"]["exponent"] > 0,
        f"{_WHERE}: the lives do not fall as the stress rises. Check the data, or give the exponent",
    )
    warn_if_few(_WHERE, int(failed.sum()), "failures")
    return SNFit(**fields)
