"""Dependence given pair by pair or as a matrix: one triangular factor over the variables involved."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.errors import InputError, is_traced, require, unknown
from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float, numpy_unless_traced
from jaxrel.variables.marginal import Marginal
from jaxrel.variables.nataf import hermite_coefficients, solve_correlation

MAX_PAIRED = 1000
_FEW_PAIRED = 100  # variables, which are factored in less time than optimising the code would take
_ROUNDING = 1e-6
_DEFINITE = 1e-3  # an eigenvalue that no rounding of the matrix can take to zero


class Pair(eqx.Module):
    """Two variables' correlation, element by element, or the matrix of one variable with itself."""

    first: str
    second: str
    value: Array
    physical: bool


class Copula(eqx.Module):
    """Dependence, as a map from independent standard normals to dependent ones (Rosenblatt 1952)."""

    @abc.abstractmethod
    def __call__(self, u: Float[Array, " elements"]) -> Float[Array, " elements"]:
        """The dependent normals of the variables' elements, which are laid end to end."""

    def require_fit(self, where: str, shapes: Sequence[tuple[int, ...]]) -> None:
        """Refuse variables that the copula cannot join.

        Args:
            where: The start of the message.
            shapes: Those of the variables.
        """


class NormalCopula(Copula):
    factor: Float[Array, "elements elements"]

    def __call__(self, u: Array) -> Array:
        return jnp.matmul(self.factor, u, precision="highest")


class Paired(eqx.Module):
    """Mixes the normals of the named variables, laid end to end."""

    copula: Copula
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, normals: Mapping[str, Array]) -> dict[str, Array]:
        parts = [normals[name] for name in self.names]
        mixed = self.copula(jnp.concatenate([part.ravel() for part in parts]))
        pieces = jnp.split(mixed, np.cumsum([part.size for part in parts])[:-1])
        return {
            name: piece.reshape(normals[name].shape) for name, piece in zip(self.names, pieces, strict=True)
        }


class PairedSets(eqx.Module):
    """Several sets of dependent variables, which have none in common."""

    sets: tuple[Paired, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for one in self.sets for name in one.names)

    def __call__(self, normals: Mapping[str, Array]) -> dict[str, Array]:
        return {name: normal for one in self.sets for name, normal in one(normals).items()}


@Kernel
def semidefinite_cholesky(matrix: Array) -> Array:
    """Cholesky's factor, with a zero column where a variable is decided by those before it."""
    size = len(matrix)
    tolerance = 8 * size * jnp.finfo(matrix.dtype).eps

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        free = rest[j, j] > tolerance
        column = jnp.where(
            free & (jnp.arange(size) >= j), rest[j] / jnp.sqrt(jnp.where(free, rest[j, j], 1)), 0
        )
        return rest - jnp.outer(column, column), column

    rest, columns = jax.lax.scan(eliminate, matrix, jnp.arange(size))
    return jnp.where(jnp.abs(rest).max() <= 2 * jnp.sqrt(tolerance), columns.T, jnp.nan)


def _normal_value(pair: Pair, marginals: Mapping[str, Marginal]) -> Array:
    first = marginals[pair.first]
    second = marginals[pair.second]
    value = numpy_unless_traced(pair.value).asarray(pair.value)
    own = pair.first == pair.second
    where = f"correlation of {pair.first!r}" + ("" if own else f" and {pair.second!r}")
    require(abs(value) <= 1 + _ROUNDING, f"{where}: it must be from -1 to 1")
    if own:
        require(len(first.shape) == 1, f"{where}: a matrix needs a one-dimensional array of variables")
        require(value.shape == first.shape * 2, f"{where}: the matrix must have shape {first.shape * 2}")
        require(abs(value - value.T) < _ROUNDING, f"{where}: the matrix must be symmetric")
        require(abs(value.diagonal() - 1) < _ROUNDING, f"{where}: the matrix must have ones on its diagonal")
    else:
        require(first.shape == second.shape, f"{where}: their shapes {first.shape} and {second.shape} differ")
        require(value.shape in ((), first.shape), f"{where}: give one number, or one an element")
    if not pair.physical:
        return value if own else numpy_unless_traced(value).broadcast_to(value, first.shape)
    left = hermite_coefficients(first)
    right = hermite_coefficients(second)
    normal, least, most = solve_correlation(left[:, None] if own else left, right, value)
    if not is_traced(normal) and np.isnan(normal).any():
        asked, low, high = (
            np.broadcast_to(a, normal.shape)[np.isnan(normal)][0] for a in (value, least, most)
        )
        raise InputError(
            f"{where}: {asked:g} cannot exist; these distributions allow {low:.4g} to {high:.4g}"
        )
    return normal


def pair_up(pairs: Sequence[Pair], marginals: Mapping[str, Marginal]) -> Paired:
    """The Nataf model of the variables that `pairs` name."""
    names = tuple(name for name in marginals if any(name in (pair.first, pair.second) for pair in pairs))
    owners = _owners(names, marginals)
    _require_room(len(owners))
    values = [_normal_value(pair, marginals) for pair in pairs]
    # Each entry of the matrix is numbered: 0 for a zero, 1 for a one, and then the pairs' values in turn.
    entry = np.eye(len(owners), dtype="int32")
    count = 2
    for pair in pairs:
        rows = np.flatnonzero(owners == pair.first)
        columns = np.flatnonzero(owners == pair.second)
        if pair.first == pair.second:
            entry[rows[:, None], columns] = count + np.arange(len(rows) ** 2).reshape(len(rows), -1)
        else:
            entry[rows, columns] = entry[columns, rows] = count + np.arange(len(rows))
        count += len(rows) ** 2 if pair.first == pair.second else len(rows)
    xp = numpy_unless_traced(values)
    return _factored(xp.concatenate([np.arange(2.0), *map(xp.ravel, map(xp.asarray, values))])[entry], owners)


def pair_all(given: Any, marginals: Mapping[str, Marginal], *, physical: bool) -> Paired | None:
    """The Nataf model for one matrix over the elements of all variables. None if it correlates nothing."""
    owners = _owners(tuple(marginals), marginals)
    matrix = _whole_matrix(given, owners)
    if not is_traced(matrix):
        correlated = np.any(np.asarray(matrix) != np.eye(len(owners)), axis=1)
        kept = np.flatnonzero(np.isin(owners, owners[correlated]))
        matrix = matrix[kept][:, kept]
        owners = owners[kept]
    if len(owners) == 0:
        return None
    _require_room(len(owners))
    if not physical:
        return _factored(matrix, owners)
    by_variable = [hermite_coefficients(marginals[name]) for name in dict.fromkeys(owners.tolist())]
    coefficients = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in by_variable])
    normal, least, most = solve_correlation(coefficients[:, None], coefficients, matrix)
    normal = numpy_unless_traced(normal).where(np.eye(len(owners), dtype=bool), 1, normal)
    if not is_traced(normal) and np.isnan(normal).any():
        i, j = np.argwhere(np.isnan(normal))[0]
        raise InputError(
            f"correlation of '{owners[i]}' and '{owners[j]}': {matrix[i, j]:g} cannot exist; these "
            f"distributions allow {least[i, j]:.4g} to {most[i, j]:.4g}"
        )
    return _factored(normal, owners)


def _whole_matrix(given: Any, owners: np.ndarray) -> Any:
    size = len(owners)
    names = owners.tolist()
    usage = (
        "correlation must be a dict such as {('r', 's'): 0.3}, or a matrix of "
        f"{size} by {size} for the random variables in their order, without the constants"
    )
    if hasattr(given, "loc") and any(isinstance(label, str) for label in given.columns):
        labelled = set(given.columns) == set(given.index) == set(names) and len(set(names)) == size
        require(labelled, f"the correlation's rows and columns must be labelled {', '.join(names)}")
        given = given.loc[names, names]
    try:
        matrix: Any = as_float(given) if is_traced(given) else np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(usage) from error
    require(matrix.shape == (size, size), f"{usage}, not shape {matrix.shape}")
    require(abs(matrix) <= 1 + _ROUNDING, "the correlation matrix must hold numbers from -1 to 1")
    require(abs(matrix - matrix.T) < _ROUNDING, "the correlation matrix must be symmetric")
    require(abs(matrix.diagonal() - 1) < _ROUNDING, "the correlation matrix must have ones on its diagonal")
    return matrix


def _owners(names: Sequence[str], marginals: Mapping[str, Marginal]) -> np.ndarray:
    """The name of the variable that each element belongs to."""
    return np.repeat(names, [math.prod(marginals[name].shape) for name in names])


def _require_room(count: int) -> None:
    require(
        count <= MAX_PAIRED,
        f"pairs and matrices may correlate {MAX_PAIRED:,} variables, not {count:,}: use common factors",
    )


def _cholesky(matrix: Any) -> Array:
    """By NumPy if the matrix is known and clearly definite, which compiles nothing."""
    if not is_traced(matrix) and np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > _DEFINITE:
        return as_float(np.linalg.cholesky(np.asarray(matrix, float)))
    return semidefinite_cholesky.brief_if(len(matrix) <= _FEW_PAIRED)(as_float(matrix))


def _factored(matrix: Array, owners: np.ndarray) -> Paired:
    factor = _cholesky(matrix)
    if not is_traced(factor) and np.isnan(factor).any():
        values, vectors = np.linalg.eigh(np.asarray(matrix, float))
        involved = dict.fromkeys(owners[np.abs(vectors[:, 0]) > 1e-3].tolist())
        raise InputError(
            f"the correlations of {', '.join(map(repr, involved))} cannot exist together: in normal space "
            f"their matrix is not positive semi-definite (an eigenvalue is {values[0]:.3g})"
        )
    return Paired(NormalCopula(factor), tuple(dict.fromkeys(owners.tolist())))


def by_copula(key: Any, copula: Any, marginals: Mapping[str, Marginal]) -> Paired:
    """The variables that `key` names, joined by the copula."""
    names = key if isinstance(key, tuple) else (key,)
    where = f"copula of {key!r}"
    require(
        isinstance(copula, Copula), f"{where}: give one such as ClaytonCopula(tau=0.5), not {copula!r:.60}"
    )
    for name in names:
        require(name in marginals, f"{where}: {unknown('random variable', name, marginals)}")
    _require_room(len(_owners(names, marginals)))
    copula.require_fit(where, [marginals[name].shape for name in names])
    return Paired(copula, names)
