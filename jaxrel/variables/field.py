"""Random fields: dependence among the elements of one variable that fades with their distance."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.errors import is_traced, require, unknown
from jaxrel.core.special import as_float
from jaxrel.variables.factors import Factors, Groups
from jaxrel.variables.marginal import Marginal, parameter
from jaxrel.variables.nataf import hermite_coefficients

MAX_ELEMENTS = 2000
_DROPPED = 1e-4  # the most variance that the modes left out may hold at any element
_MISSED = 0.02  # the most by which a correlation may differ from the one asked for

# Of the distance over the correlation length.
FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda r: np.exp(-r),
    "squared-exponential": lambda r: np.exp(-(r**2)),
    "matern-3/2": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern-5/2": lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r),
    "spherical": lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0),
}


class Field(eqx.Module):
    """Correlation that falls with the distance d between elements: `correlation` x `function`(d / `length`).

    In a list with numbers, `Groups` and other fields, the correlations add up.

    Args:
        coordinates: A number or a row for each element.
        length: In the coordinates' unit; one, or one for each axis.
        function: `"exponential"`, `"squared-exponential"`, `"matern-3/2"`, `"matern-5/2"` or `"spherical"`.
        correlation: At a distance of zero. What it leaves of 1 is each element's residual.
    """

    scaled: np.ndarray  # the coordinates, in correlation lengths
    correlation: float
    function: str = eqx.field(static=True)

    def __init__(
        self,
        coordinates: ArrayLike | Sequence[Any],
        *,
        length: float | Sequence[float],
        function: str = "exponential",
        correlation: float = 1.0,
    ) -> None:
        require(not is_traced(coordinates, length, correlation), "Field: its numbers must not be traced")
        require(function in FUNCTIONS, f"Field: {unknown('function', function, FUNCTIONS)}")
        shape = parameter(self, "coordinates", coordinates).shape
        require(len(shape) in (1, 2) and 0 not in shape, "Field: give a number or a row for each element")
        require(shape[0] <= MAX_ELEMENTS, f"a Field may have {MAX_ELEMENTS:,} elements, not {shape[0]:,}")
        places = np.asarray(coordinates, float).reshape(shape[0], -1)
        lengths = parameter(self, "length", length, positive=True).shape
        require(lengths in ((), places.shape[1:]), "Field: give one length, or one for each axis")
        share = parameter(self, "correlation", correlation)
        require(share.shape == () and 0 < share <= 1, "Field: correlation must be above 0 and at most 1")
        self.scaled = places / np.asarray(length, float)
        self.function = function
        self.correlation = float(correlation)


class Modes(Factors):
    """Factors in which every element takes part in every common factor."""

    def common(self, shared: Float[Array, " count"]) -> Float[Array, " elements"]:
        return jnp.matmul(shared, self.loading, precision="highest")


class SharedPart(eqx.Module):
    """A correlation matrix, with on its diagonal what each element shares with the others."""

    matrix: np.ndarray


def matrix_as_layer(value: Any) -> Any:
    """A correlation matrix as a layer that common factors can hold. Anything else stays as it is."""
    layered = isinstance(value, list | tuple) and any(isinstance(layer, Groups | Field) for layer in value)
    if layered or isinstance(value, Groups | Field):
        return value
    where = "a correlation matrix of components"
    if parameter(value, where, value).ndim != 2:
        return value
    require(not is_traced(value), f"{where} sets array sizes, so build it outside jit, vmap and grad")
    matrix = np.asarray(value, float)
    require(len(matrix) <= MAX_ELEMENTS, f"{where} may have {MAX_ELEMENTS:,} rows")
    require(matrix.shape == matrix.T.shape and np.allclose(matrix, matrix.T), f"{where} must be symmetric")
    require(np.allclose(matrix.diagonal(), 1), f"{where} must have ones on its diagonal")
    least = np.linalg.eigvalsh(matrix)[0]
    require(least > -_DROPPED, f"{where} cannot exist: an eigenvalue is {least:.3g}")
    require(least < 1 - _DROPPED, f"{where} correlates nothing: leave it out")
    # The least eigenvalue is variance that each element has for itself.
    return SharedPart(matrix - max(least, 0) * np.eye(len(matrix)))


def has_field(value: Any) -> bool:
    return any(
        isinstance(layer, Field | SharedPart)
        for layer in (value if isinstance(value, list | tuple) else [value])
    )


def field_factors(name: str, marginal: Marginal, value: Any, *, physical: bool) -> Factors:
    """The eigenvectors of what the elements share, for a field or a list of layers that holds one."""
    where = f"correlation of {name!r}"
    require(len(marginal.shape) == 1, f"{where}: it needs a one-dimensional array of variables")
    layers = value if isinstance(value, list | tuple) else [value]
    coefficients = hermite_coefficients(marginal) if physical else None
    require(
        not is_traced(coefficients, layers),
        f"{where}: a Field's modes set array sizes, so build the variables outside jit, vmap and grad",
    )
    matrix = np.sum([_matrix(where, layer, *marginal.shape) for layer in layers], axis=0)
    require(matrix <= 1 + 1e-6, f"{where}: the layers add up to more than 1; lower the Field's correlation")
    if coefficients is not None:
        matrix = _in_normal_space(where, np.asarray(coefficients, float), matrix.clip(max=1))

    variances, vectors = np.linalg.eigh(matrix)
    modes = (vectors * np.sqrt(variances.clip(0))).T
    modes = modes[np.cumsum(modes**2, axis=0).max(axis=1) > _DROPPED * np.diag(matrix).max()][::-1]
    # A negative eigenvalue, once cut off, leaves too much variance.
    modes = modes * np.sqrt(np.minimum(1, np.diag(matrix) / np.sum(modes**2, axis=0).clip(1e-300)))
    require(
        np.abs(modes.T @ modes - matrix) <= _MISSED,
        f"{where}: this distribution cannot have those correlations; for a field, use a rougher function, "
        "such as the exponential",
    )
    own = np.sqrt((1 - np.sum(modes**2, axis=0)).clip(0))
    index = jnp.asarray(np.broadcast_to(np.arange(len(modes))[:, None], modes.shape), jnp.int32)
    return Modes(as_float(modes), index, as_float(own), len(modes))


def _matrix(where: str, layer: Any, size: int) -> np.ndarray:
    if isinstance(layer, SharedPart):
        require(
            len(layer.matrix) == size, f"{where}: the matrix has {len(layer.matrix)} rows for {size} elements"
        )
        return layer.matrix
    if isinstance(layer, Field):
        from scipy.spatial.distance import cdist  # slow to import

        require(len(layer.scaled) == size, f"{where}: {len(layer.scaled)} coordinates for {size} elements")
        return layer.correlation * FUNCTIONS[layer.function](cdist(layer.scaled, layer.scaled))
    groups = layer if isinstance(layer, Groups) else Groups(None, layer)
    labels = (0,) * size if groups.labels is None else groups.labels
    require(len(labels) == size, f"{where}: {len(labels)} labels for {size} elements")
    require(groups.correlation.shape in ((), (size,)), f"{where}: give one number, or one an element")
    require(groups.correlation >= 0, f"{where}: a layer needs a value from 0 to 1")
    numbers = {label: number for number, label in enumerate(labels)}
    group = np.array([numbers[label] for label in labels])
    root = np.sqrt(np.asarray(groups.correlation, float)) * np.array([x is not None for x in labels])
    return np.outer(root, root) * (group[:, None] == group)


def _in_normal_space(where: str, coefficients: np.ndarray, physical: np.ndarray) -> np.ndarray:
    """Nataf's series solved for every pair by Newton's method, which a matrix of millions can afford."""
    terms = coefficients.T[: np.flatnonzero(np.abs(coefficients).max(axis=0) > 1e-4)[-1] + 1]
    normal = physical
    for _ in range(30):
        value = np.zeros_like(normal)
        slope = np.zeros_like(normal)
        for term in terms[::-1]:
            value += np.outer(term, term)
            value, slope = value * normal, slope * normal + value
        normal, before = (normal - (value - physical) / slope).clip(-1, 1), normal
        if np.abs(normal - before).max() < 1e-6:
            break
    require(np.abs(value - physical) <= _MISSED, f"{where}: its distributions differ too much to be so close")
    return normal
