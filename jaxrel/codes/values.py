"""Characteristic values, design values and the partial factors between them (EN 1990, annexes C and D)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxrel.core.errors import is_traced, require, unknown
from jaxrel.core.special import as_float
from jaxrel.fitting.fitted import chance
from jaxrel.fitting.marginals import Fit, predictive_quantile, quantile_bound
from jaxrel.reliability import Form
from jaxrel.variables import Marginal
from jaxrel.variables.tabulated import as_marginal
from jaxrel.variables.vector import Values


def _marginal(where: str, source: Any) -> Marginal:
    marginal = as_marginal(source, where)
    require(
        isinstance(marginal, Marginal), f"{where} takes a distribution or a result of fit, not {source!r:.60}"
    )
    return marginal


def characteristic_value(
    source: Marginal | Fit, probability: ArrayLike, *, confidence: float | None = None
) -> Array:
    """The value that is not exceeded with some probability: 0.05 for a strength, 0.98 for a yearly load.

    Args:
        source: A distribution, or a result of `fit`. For a fit it is the quantile of a new value, with the
            uncertainty of the parameters, as in annex D of EN 1990.
        probability: One or an array.
        confidence: For a fit, take instead the bound that is on the safe side of the true quantile with this
            confidence, such as 0.75: below it for a probability under 0.5, and otherwise above.

    Returns:
        The value, in the variable's unit.
    """
    if not isinstance(source, Fit):
        require(confidence is None, "characteristic_value: confidence is for a result of fit")
        checked = probability if is_traced(probability) else chance("probability", probability)
        return _marginal("characteristic_value", source).quantile(checked)
    u = special.ndtri(chance("probability", probability))
    if confidence is None:
        return as_float(predictive_quantile(source, u))
    sure = chance("confidence", confidence)
    bounds = quantile_bound(source, u, [1 - sure, sure])
    return as_float(np.where(u < 0, bounds[..., 0], bounds[..., 1]))


def design_value(source: Marginal | Fit, *, alpha: ArrayLike, beta: ArrayLike) -> Array:
    """The value that is not exceeded with the probability Phi(-alpha beta).

    Args:
        source: A distribution, or a result of `fit`, whose parameters' uncertainty is then included.
        alpha: The sensitivity factor with the sign of EN 1990, which is opposite to that of `Form.alpha`:
            0.8 for a dominant resistance, and -0.7 for a dominant load.
        beta: The target reliability index.

    Returns:
        The value, in the variable's unit.
    """
    alpha = as_float(alpha)
    require(abs(alpha) <= 1, "design_value: alpha must be from -1 to 1")
    u = -alpha * as_float(beta)
    if isinstance(source, Fit):
        return as_float(predictive_quantile(source, u))
    return _marginal("design_value", source).from_normal(u)


def partial_factors(result: Form, characteristic: Mapping[str, ArrayLike]) -> Values:
    """The design point over the characteristic values: the factors that repeat this one design.

    Args:
        result: That of `form`, or the `form` of `inverse_form` at the target index.
        characteristic: The values of the variables that are to have a factor, by name.

    Returns:
        The factors by name. Each multiplies, so that of a resistance is the inverse of a Eurocode's gamma.
    """
    require(isinstance(result, Form), "partial_factors takes a result of form")
    for name, value in characteristic.items():
        require(
            name in result.design_point, f"partial_factors: {unknown('variable', name, result.design_point)}"
        )
        require(as_float(value) != 0, f"partial_factors: the characteristic value of {name!r} is zero")
    return {name: result.design_point[name] / as_float(value) for name, value in characteristic.items()}
