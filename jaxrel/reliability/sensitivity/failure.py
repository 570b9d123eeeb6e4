"""Which variables matter to a sampled failure probability, from the samples that gave it.

A variable matters as far as failure changes its distribution. With m and s the mean and the standard
deviation of its normal among the failed samples, its score is the largest of m^2, m^2 + s^2 - 1 and 1 - s^2.
For a linear limit state that is FORM's alpha^2 times a constant. The second form sees failure in both
tails, and the third sees failure in a band about the median.
"""

import math
import warnings
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxrel.core import figures
from jaxrel.core.display import Columns, Shown
from jaxrel.core.errors import AccuracyWarning, is_traced, require
from jaxrel.core.kernel import BriefKernel
from jaxrel.core.special import Z_95
from jaxrel.core.status import Status, if_ok
from jaxrel.reliability.elements import by_element, with_interval
from jaxrel.reliability.estimate import Summarised
from jaxrel.reliability.sampling.automatic import AutomaticEstimate
from jaxrel.variables import RandomVector
from jaxrel.variables.vector import Values

_SURE = 2.5  # standard errors, beyond the largest of pure noise, from which a change of spread is believed
_MOST_FROM_CHAINS = 0.1  # share of the probability that may come from samples which are not counted here
_WIDE = 0.1  # half of an interval, from which the ranking of the variables is in doubt
_SHOWN = 6  # variables in the summary


class FailureImportance(Summarised, Shown):
    """How much each variable matters to a failure probability, by name.

    Attributes:
        importance: Shares that add up to 1. For a linear limit state they are FORM's. Noise may make an
            idle variable's slightly negative.
        interval: The lower and the upper end of each share's 95 % interval, along a last axis.
        shift: The mean of the variable's standard normal, given failure: positive for a load.
        spread: Its standard deviation, given failure.
    """

    importance: Values
    interval: Values
    shift: Values
    spread: Values
    _title: ClassVar[str] = "Importance for failure"

    def _summary(self) -> str:
        shares = sorted(by_element(self.importance).items(), key=lambda item: -item[1])
        return ", ".join(f"{name} {max(0, share):.0%}" for name, share in shares[:_SHOWN])

    def _columns(self) -> Columns:
        shares = with_interval("importance", self.importance, self.interval)
        moved = {name: list(by_element(getattr(self, name)).values()) for name in ("shift", "spread")}
        return {"variable": list(by_element(self.importance))} | shares | moved

    def _draw(self) -> Any:
        names, *columns = self._columns().values()
        label = "share, with its 95 % interval"
        return figures.shares(names, {"": columns[:3]}, xlabel=label, title="Importance for failure")


def failure_importance(result: AutomaticEstimate, x: RandomVector) -> FailureImportance:
    """Which variables matter to a failure probability, without another evaluation of the model.

    Unlike FORM's factors it covers every mode of failure, steps and discrete variables. A variable also has a
    share if it is only correlated with one that matters.

    Args:
        result: That of `failure_probability`. A smaller `target_cov` there narrows the intervals here.
        x: The random variables that it was given.

    Returns:
        Each variable's share with its 95 % interval, and how failure moves the variable.

    Raises:
        InputError: If the result is of another method or of other variables, or nearly everything fails.
    """
    moments = getattr(result, "failure_moments", None)
    require(moments is not None, "failure_importance takes the result of failure_probability")
    require(
        isinstance(x, RandomVector), "failure_importance: the result must be followed by its RandomVector"
    )
    require(result.code.ndim == 0, "failure_importance takes one result: use jax.vmap for a batch")
    layout = tuple((name, part.start, x.marginals[name].shape) for name, part in x.layout.items())
    elements = sum(math.prod(shape) for _, _, shape in layout)
    require(jnp.shape(moments)[1] == elements, "failure_importance: the result is of other variables")  # type: ignore[arg-type]
    found, noticed = _importance(moments, result.code, layout)
    if is_traced(found) or found.status != Status.OK:
        return found
    require(
        noticed, "failure_importance: no variable differs among the failed samples, as when nearly all fail"
    )
    widest = max(upper - lower for lower, upper in by_element(found.interval, 1).values()) / 2
    doubts = [
        f"some shares are known only to {widest:.2g}: give failure_probability a smaller target_cov"
        * bool(widest > _WIDE),
        f"{result.subset_share:.0%} of the probability came from subset simulation, whose samples are "
        "not counted, "
        "so the shares may miss a mode of failure" * bool(result.subset_share > _MOST_FROM_CHAINS),
    ]
    for doubt in filter(None, doubts):
        warnings.warn(f"failure_importance: {doubt}", AccuracyWarning, stacklevel=2)
    return found


@BriefKernel
def _importance(
    moments: Array, code: Array, layout: tuple[tuple[str, int, tuple[int, ...]], ...]
) -> tuple[FailureImportance, Array]:
    """Also whether any variable stands out from the noise."""
    total = moments[0, :, 0]
    mean = moments[1, :, 0] / total
    square = moments[2, :, 0] / total
    squared = moments[..., 1] / total / total

    def variance_of(linear: Array | float, quadratic: Array | float) -> Array:
        """That of the weighted mean of linear z + quadratic z^2."""
        centre = linear * mean + quadratic * square
        second = linear**2 * squared[2] + 2 * linear * quadratic * squared[3] + quadratic**2 * squared[4]
        return (
            second - 2 * centre * (linear * squared[1] + quadratic * squared[2]) + centre**2 * squared[0]
        ).clip(0)

    noise = variance_of(1, 0)
    variance = square - mean**2
    sure = _SURE + math.sqrt(2 * math.log(len(mean)))
    wider = variance - 1 > sure * jnp.sqrt(variance_of(-2 * mean, 1))
    narrower = 1 - variance - mean**2 > sure * jnp.sqrt(variance_of(0, 1))
    # Noise alone adds to a square; without this, hundreds of idle variables would take a share together.
    score = jnp.select([wider, narrower], [square - 1, 1 - variance], mean**2 - noise)
    of_mean = 4 * (mean**2 - noise).clip(0) * noise + 2 * noise**2
    errors = jnp.select([wider, narrower], [variance_of(0, 1), variance_of(-2 * mean, 1)], of_mean)
    share = score / score.sum()
    # The failed samples lie along a surface, so one score rises as the others fall, and their errors add.
    others = jnp.sqrt((errors.sum() - errors).clip(0))
    half = Z_95 * (jnp.abs(1 - share) * jnp.sqrt(errors) + jnp.abs(share) * others) / score.sum()

    def by_name(rows: Array) -> Values:
        rows = if_ok(code, rows)
        return {
            name: rows[start : start + math.prod(shape)].reshape(shape + rows.shape[1:])
            for name, start, shape in layout
        }

    interval = jnp.stack([share - half, share + half], axis=-1).clip(0, 1)
    found = FailureImportance(code, *map(by_name, (share, interval, mean, jnp.sqrt(variance.clip(0)))))
    return found, jnp.any(wider | narrower | (mean**2 > sure**2 * noise))
