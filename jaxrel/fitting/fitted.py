"""What every fit gives: estimates, their intervals, and their uncertainty as random variables."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.display import Columns, Shown
from jaxrel.core.errors import AccuracyWarning, require
from jaxrel.core.special import as_float
from jaxrel.fitting.maximum import maximise
from jaxrel.fitting.model import StatisticalModel, afresh
from jaxrel.fitting.uncertainty import Uncertainty, evaluate, posterior
from jaxrel.variables import Conditional, Marginal, Normal
from jaxrel.variables.vector import Values

# Of the map from the posterior; a normal that is off by 0.7 of its spread has as much.
_MOST_DIVERGENCE = 0.25
_FEWEST_POINTS = 100  # effective ones, from which the ends of an interval can be read
_FEW = 10  # informative data, below which the estimates alone mislead


class Fitted(Shown):
    """Parameters that were fitted to data.

    Attributes:
        parameters: The estimates, by name.
        intervals: The lower and the upper end of the 95 % interval of each.
        log_likelihood: At the estimates.
    """

    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    log_likelihood: float
    _model: Any
    _uncertainty: Uncertainty

    def _parameters_at(self, u: Array) -> Values:
        return afresh(self._model).parameters(self._uncertainty.error(as_float(u)))

    def _variables(self, name: str, laws: dict[str, Callable[[Values], Marginal]]) -> dict[str, Marginal]:
        """The normals of the parameters' error, and the variables whose `laws` follow from the parameters."""
        require(isinstance(name, str), f"variables takes the name to give them, not {name!r:.60}")
        if self._uncertainty.divergence > _MOST_DIVERGENCE:
            warnings.warn(
                f"the uncertainty of the parameters of {name!r} is far from normal, and its variables "
                "hold it only roughly: use more data, or a model with fewer parameters",
                AccuracyWarning,
                stacklevel=3,
            )
        normals = f"{name}_fit"

        def given_normals(law: Callable[[Values], Marginal]) -> Conditional:
            return Conditional(lambda v: law(self._parameters_at(v[normals])))

        error = Normal(mean=np.zeros(len(self._uncertainty.error.centre)), std=1)
        return {normals: error} | {key: given_normals(law) for key, law in laws.items()}

    def _described(self, title: str) -> str:
        rows = (
            f"\n  {name} {value:.5g} (95 %: {self.intervals[name][0]:.5g} to {self.intervals[name][1]:.5g})"
            for name, value in self.parameters.items()
        )
        return f"{title}; log-likelihood {self.log_likelihood:.3f}" + "".join(rows)

    def _columns(self) -> Columns:
        lower, upper = zip(*self.intervals.values(), strict=True)
        estimates = list(self.parameters.values())
        return {"parameter": list(self.parameters), "estimate": estimates, "lower": lower, "upper": upper}


class Decided(Marginal):
    """A variable that earlier ones decide: it makes no use of its own normal."""

    value: Array

    def from_normal(self, u: ArrayLike) -> Array:
        return self.value + jnp.zeros_like(as_float(u))

    def to_normal(self, x: ArrayLike) -> Array:
        return jnp.where(as_float(x) < self.value, -jnp.inf, jnp.inf)


def estimate(
    model: StatisticalModel, start: Sequence[float], names: Sequence[str], where: str, advice: str
) -> dict[str, Any]:
    """The fields of a `Fitted`, with the parameters in the order of their `names`. It works in float64."""
    with jax.enable_x64(True):
        private = jax.device_put(afresh(model))
        found = maximise(private, np.array(start, float), where, advice)
        log_likelihood, _, parameters = evaluate(private, found.coordinates[None])
        uncertainty = posterior(private, found)
    if 1 / np.sum(uncertainty.weights**2) < _FEWEST_POINTS:
        warnings.warn(
            f"{where}: the data hardly fix the parameters, and the intervals are rough",
            AccuracyWarning,
            stacklevel=3,
        )
    return {
        "parameters": {name: float(parameters[name][0]) for name in names},
        "intervals": {
            name: tuple(uncertainty.quantile(uncertainty.points[name], [0.025, 0.975]).tolist())
            for name in names
        },
        "log_likelihood": float(log_likelihood[0]),
        "_model": model,
        "_uncertainty": uncertainty,
    }


def warn_if_few(where: str, count: int, noun: str) -> None:
    """The estimates alone would then be far too sure of the tails."""
    if count < _FEW:
        warnings.warn(
            f"{where}: with only {count} {noun} the estimates are rough, and the tails more so. Carry their "
            "uncertainty into an analysis with variables()",
            AccuracyWarning,
            stacklevel=3,
        )


def chance(name: str, value: Any) -> np.ndarray:
    """`value` as probabilities strictly between 0 and 1."""
    array = np.asarray(value)
    valid = array.dtype.kind in "fiu" and np.all((array > 0) & (array < 1))
    require(valid, f"{name} must lie between 0 and 1, not {value!r:.60}")
    return array.astype(float)
