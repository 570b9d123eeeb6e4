"""The best of several Gaussian processes on the variables' own values, and its mean as a JAX function."""

import itertools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import require
from jaxrel.core.special import Z_95, as_float
from jaxrel.reliability.costly.surrogates.covariance import Correlation, Inputs, gaussian, matern, trend_basis
from jaxrel.reliability.costly.surrogates.process import GaussianProcess, Prediction, Training
from jaxrel.variables.vector import Values

_SKEWED = 1.5  # the upper tail's reach over the lower one's, from which a logarithm is tried
_TAIL = 0.01  # the probability of those tails
_LEAST_UNIT = 1e-4  # of the median size of g in the first runs
_SAME_CONSTANT = 1e-6  # relative; float32's rounding passes
_LEAST_POSITIVE = 1e-30  # a logarithm is taken of no less
_CATEGORY_APART = 3.0  # standard deviations of a continuous input, that a change of category is worth


class InputScale(NamedTuple):
    """Maps values, or their logarithms where `logarithmic`, to about zero mean and unit variance.

    Each of the `categories` adds an input, so that g need not be smooth in a category's number. A row holds
    its column, and then the value before it, its own and the next. The input is level outside those.
    """

    logarithmic: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    categories: np.ndarray = np.zeros((0, 4))

    def __call__(self, values: Inputs) -> Inputs:
        scaled = (_logarithms(values, self.logarithmic) - self.centre) / self.spread
        return np.hstack([scaled, self.indicators(values)]) if len(self.categories) else scaled

    def indicators(self, values: Any, xp: ModuleType = np) -> Any:
        column, before, own, after = self.categories.T.copy()
        value = values[..., column.astype(int)]
        nearness = xp.minimum((value - before) / (own - before), (after - value) / (after - own))
        return _CATEGORY_APART * xp.maximum(nearness, 0)

    def gradients(self, values: Inputs, gradients: Inputs) -> Inputs:
        """Gradients in the values, as gradients in the scaled inputs."""
        scaled = gradients * self.spread * np.where(self.logarithmic, values, 1)
        return np.pad(scaled, ((0, 0), (0, len(self.categories))), constant_values=np.nan)


def _logarithms(values: Inputs, where: np.ndarray) -> Inputs:
    return np.where(where, np.log(np.maximum(values, _LEAST_POSITIVE)), values) if where.any() else values


def input_scales(typical: Inputs, extreme: Inputs) -> list[InputScale]:
    """The plain scale and, if some variables are positive and skewed, one with their logarithms."""
    low, middle, high = np.quantile(typical, [_TAIL, 0.5, 1 - _TAIL], axis=0)
    skewed = (extreme.min(0) > 0) & (high - middle > _SKEWED * (middle - low))
    scales = []
    for logarithmic in [np.zeros_like(skewed), *[skewed] * bool(skewed.any())]:
        values = _logarithms(typical, logarithmic)
        # A variable that hardly ever leaves one value has its spread in the extreme samples alone.
        spread = np.where(np.ptp(values, axis=0) > 0, values.std(0), _logarithms(extreme, logarithmic).std(0))
        scales.append(InputScale(logarithmic, np.median(values, axis=0), np.where(spread > 0, spread, 1)))
    return scales


class ProcessFit(NamedTuple):
    """A process on scaled inputs, for g in this `unit`. `rougher` is Matern's, if the process is not."""

    scale: InputScale
    unit: float
    process: GaussianProcess
    rougher: GaussianProcess | None = None

    def predict(self, values: Inputs) -> Prediction:
        """The Gaussian correlation is too sure of itself beside a kink, so its doubt covers Matern's mean."""
        points = self.scale(values)
        mean, std = self.process.predict(points)
        if self.rougher is None:
            return Prediction(mean, std)
        return Prediction(
            mean, np.maximum(std, np.abs(self.process.warped(self.rougher.mean(points)) - mean) / Z_95)
        )


class Fitter:
    """Fits a process for each scale and correlation, from where it last ended, and keeps the likeliest."""

    def __init__(self, scales: list[InputScale]) -> None:
        self.kinds: list[tuple[InputScale, Correlation]] = list(itertools.product(scales, (gaussian, matern)))
        self.starts: list[np.ndarray | None] = [None] * len(self.kinds)
        self.unit = 0.0
        self.fits = 0

    def fit(self, values: Inputs, g: np.ndarray, gradients: Inputs) -> ProcessFit:
        # The first run is usually at the medians. Far from them g may be larger by many orders.
        typical = float(np.median(np.abs(g)) or np.abs(g).max())
        self.unit = self.unit or float(np.clip(abs(g[0]), _LEAST_UNIT * typical, typical))
        unit = self.unit or 1.0
        # One kind in turn also starts afresh, so that none stays in a poor local optimum.
        afresh = self.fits % len(self.kinds)
        self.fits += 1
        fits = []
        for number, (scale, correlation) in enumerate(self.kinds):
            training = Training(scale(values), g / unit, scale.gradients(values, gradients) / unit)
            process = GaussianProcess(training, correlation, self.starts[number])
            if number == afresh and self.starts[number] is not None:
                other = GaussianProcess(training, correlation, None)
                process = other if other.cost < process.cost else process
            self.starts[number] = process.logarithms
            # The gradients' density depends on the scale in which they are measured.
            stretch = scale.gradients(values[process.sloped], np.ones_like(gradients[process.sloped]))
            fits.append((process.cost - np.log(stretch).sum(), ProcessFit(scale, unit, process)))
        best = min(fits, key=lambda pair: pair[0])[1]
        rougher = next(
            f.process for _, f in fits if f.scale is best.scale and f.process.correlation is matern
        )
        return best if rougher is best.process else best._replace(rougher=rougher)


@jax.custom_jvp
def _zero_of_unknown_slope(value: Array) -> Array:
    return jnp.zeros((), value.dtype)


_zero_of_unknown_slope.defjvps(lambda tangent, *_: jnp.sum(tangent * jnp.nan))


def _in_float64(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`function` of a float32 vector, worked out in float64: the terms of a process's mean cancel too far.

    Each derivative is worked out whole, since JAX cannot transpose float64 where that is switched off.
    """

    @jax.custom_jvp
    def precise(values: Array) -> Array:
        with jax.enable_x64(True):
            return function(values.astype("float64")).astype("float32")

    def derivative(tangent: Array, _: Array, values: Array) -> Array:
        return jnp.sum(_in_float64(jax.jacfwd(function))(values) * tangent, axis=-1)

    precise.defjvps(derivative)
    return precise


class Surrogate:
    """The mean of a fit, as a JAX function of one sample's values by name."""

    def __init__(
        self, fit: ProcessFit, shapes: dict[str, tuple[int, ...]], constants: dict[str, np.ndarray]
    ) -> None:
        self.fit = fit
        self.shapes = shapes
        self.constants = constants

    def __call__(self, values: Values) -> Array:
        for name, shape in self.shapes.items():
            found = jnp.shape(values[name])
            require(found == shape, f"the surrogate takes {name!r} of shape {shape}, not {found}")
        flat = jnp.concatenate([jnp.ravel(as_float(values[name])) for name in self.shapes])
        mean = self._mean(flat) if flat.dtype == jnp.float64 else _in_float64(self._mean)(flat)
        # No run tells what another constant would do: the value is then NaN, and so is the derivative in it.
        for name in self.constants.keys() & values.keys():
            given = as_float(values[name])
            is_same = jnp.allclose(given, as_float(self.constants[name]), rtol=_SAME_CONSTANT, atol=0)
            mean += jnp.where(is_same, _zero_of_unknown_slope(given), jnp.nan)
        return mean

    def _mean(self, values: Array) -> Array:
        scale, unit, process, _ = self.fit
        points = process.training.points
        positive = jnp.maximum(jnp.where(scale.logarithmic, values, 1), _LEAST_POSITIVE)
        new = (jnp.where(scale.logarithmic, jnp.log(positive), values) - scale.centre) / scale.spread
        new = jnp.concatenate([new, scale.indicators(values, jnp)]) if len(scale.categories) else new
        pull = process.hyper.rates * (new - points)
        s = jnp.sum(pull * (new - points), axis=1)
        of_values, of_gradients = np.split(process.weights, [len(points)])
        mean = jnp.sum(process.correlation(s, 0, jnp) * of_values)
        if len(process.sloped):
            along = jnp.sum(pull[process.sloped] * of_gradients.reshape(len(process.sloped), -1), axis=1)
            mean -= 2 * jnp.sum(process.correlation(s[process.sloped], 1, jnp) * along)
        trend = process.trend_coefficients
        mean += trend_basis(points)[0, 0] * trend[0] + jnp.sum(trend[1:] * new)
        return unit * process.hyper.warp * jnp.sinh(mean / process.hyper.warp)
