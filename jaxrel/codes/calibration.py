"""Partial factors that bring many design situations near one reliability index (Faber and Sørensen 2003).

One kernel finds the design points of all situations, and with them each index's derivatives in the factors:
the change of g at the design point over its slope, since the point's own movement is of second order.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.display import Shown
from jaxrel.core.errors import (
    AssumptionWarning,
    InputError,
    ReliabilityError,
    first_few,
    is_traced,
    require,
    unknown,
)
from jaxrel.core.fingerprint import Fingerprint, fingerprint
from jaxrel.core.functions import UserFunction
from jaxrel.core.kernel import Kernel
from jaxrel.core.status import Status
from jaxrel.core.trees import in_default_precision
from jaxrel.reliability.form import MAX_STEPS
from jaxrel.reliability.problem import Problem
from jaxrel.reliability.search import default_start, default_tolerance, search
from jaxrel.variables import RandomVector
from jaxrel.variables.vector import Values, require_continuous

MAX_SITUATIONS = 10**6
_CHUNK = 256  # situations; they all search until the slowest of them has ended
_BRIEF_WORK = 2e6  # of all situations' models: optimising their code would take longer than it saves
_MOST_ANALYSES = 200  # of all situations
_SETTLED = 1e-9  # relative change of the factors, or of the sum of squares
_CONFOUNDED = 1e-6  # singular value of the derivatives, each of unit length, below which factors trade off
_INVOLVED = 1e-3  # part of a factor in such a trade
_PROBE = 3.0  # standard normals, by which variables without a slope are moved
_NOTABLE_SHIFT = 0.03  # of an index by that move


class CodeCalibration(Shown):
    """Partial factors, and the reliability that they give.

    Attributes:
        factors: By name.
        beta: FORM's index in each situation; of several cases, the least.
        governing: In each situation, the number of that case.
        initial_beta: The indices at the factors that the search began with.
        target: The target index of each situation.
        weights: Those of the situations. They add up to 1.
        situations: As they were given.
        analyses: How often all situations were analysed.
    """

    factors: dict[str, float]
    beta: np.ndarray
    governing: np.ndarray
    initial_beta: np.ndarray
    target: np.ndarray
    weights: np.ndarray
    situations: dict[str, np.ndarray]
    analyses: int

    @property
    def misfit(self) -> float:
        """The root of the weighted mean square of the indices' distance from the target."""
        return float(np.sqrt(self.weights @ (self.beta - self.target) ** 2))

    def __repr__(self) -> str:
        factors = ", ".join(f"{name} {value:.4g}" for name, value in self.factors.items())
        before = np.sqrt(self.weights @ (self.initial_beta - self.target) ** 2)
        return (
            f"Calibration over {len(self.beta):,} situations: {factors}; beta {self.beta.min():.3f} to "
            f"{self.beta.max():.3f}, misfit {self.misfit:.3g} (at the start {before:.3g})"
        )


class _Code(eqx.Module):
    """The user's function, as an argument of a kernel."""

    function: UserFunction
    names: tuple[str, ...] = eqx.field(static=True)
    fingerprint: Fingerprint | None = None

    def cases(self, factors: Array, situation: Values) -> list[Problem]:
        try:
            given = self.function(dict(zip(self.names, factors, strict=True)), dict(situation))
        except KeyError as error:
            known = [*self.names, *situation]
            raise InputError(
                f"the problem asks for an {unknown('factor or column', error.args[0], known)}"
            ) from error
        pairs = given if isinstance(given, list) else [given]
        require(
            len(pairs) > 0
            and all(
                isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[1], RandomVector)
                for pair in pairs
            ),
            "the problem must return a limit state and a RandomVector, as (g, x), or a list of such pairs",
        )
        for _, x in pairs:
            require_continuous(x)
        return [Problem(g, in_default_precision(x)) for g, x in pairs]


class _Analysis(NamedTuple):
    """Of each case: the index, its derivatives, the status, and whether FORM misses a variable."""

    beta: Any
    slopes: Any
    code: Any
    misses: Any


def _analysed(code: _Code, factors: Array, situation: Values) -> _Analysis:
    problems = code.cases(factors, situation)
    found = [
        search(problem, default_start(problem.dimension), problem.side(), default_tolerance(), MAX_STEPS)
        for problem in problems
    ]

    def at_design_points(factors: Array) -> Array:
        return jnp.stack(
            [problem(one.at.u) for problem, one in zip(code.cases(factors, situation), found, strict=True)]
        )

    def misses(problem: Problem, at: Any) -> Array:
        moves = jnp.where(at.alpha == 0, _PROBE, 0) * np.array([[1], [-1]])
        return jnp.any(jnp.abs(jax.vmap(problem)(at.u + moves) - at.value) > _NOTABLE_SHIFT * at.slope)

    return _Analysis(
        jnp.stack([one.at.beta for one in found]),
        jax.jacfwd(at_design_points)(factors) / jnp.stack([one.at.slope for one in found])[:, None],
        jnp.stack([one.code for one in found]),
        jnp.stack([misses(problem, one.at) for problem, one in zip(problems, found, strict=True)]),
    )


@Kernel
def _analyse_all(code: _Code, factors: Array, chunks: Values) -> _Analysis:
    return jax.lax.map(jax.vmap(lambda situation: _analysed(code, factors, situation)), chunks)


class _Analyser:
    """Analyses all situations for given factors, and keeps the last result."""

    def __init__(self, problem: Any, names: tuple[str, ...], situations: dict[str, np.ndarray]) -> None:
        self.count = len(next(iter(situations.values())))
        chunks = -(-self.count // _CHUNK)
        # Equal chunks, filled up with repeats, so that the function is compiled once.
        places = np.arange(chunks * -(-self.count // chunks)).reshape(chunks, -1) % self.count
        self.chunks = {name: column[places] for name, column in situations.items()}
        code = _Code(UserFunction(problem, "problem"), names)
        one = {name: column[0, 0, ...] for name, column in self.chunks.items()}
        digest = fingerprint(_at_medians, code, np.ones(len(names)), one)
        require(
            not digest.reads_tracers,
            "calibrate searches on the host, so it cannot run under jit, vmap or grad",
        )
        require(
            not digest.host_inputs,
            "calibrate needs a limit state that JAX can differentiate, not an external one",
        )
        self.code = _Code(code.function, names, digest)
        self.kernel = _analyse_all.brief_if(self.count * digest.work <= _BRIEF_WORK)
        self.analyses = 0
        self.last: tuple[bytes, Any] = b"", None

    def __call__(self, factors: np.ndarray) -> _Analysis:
        if self.last[0] != factors.tobytes():
            found = jax.device_get(self.kernel(self.code, factors.copy(), self.chunks))
            self.last = (
                factors.tobytes(),
                _Analysis(*(part.reshape(-1, *part.shape[2:])[: self.count] for part in found)),
            )
            self.analyses += 1
        return self.last[1]

    def beta(self, factors: np.ndarray) -> np.ndarray:
        found = self(factors)
        return np.where(found.code == Status.OK, found.beta, np.nan).min(1)

    def slopes(self, factors: np.ndarray) -> np.ndarray:
        found = self(factors)
        return found.slopes[np.arange(self.count), found.beta.argmin(1)]


def _at_medians(code: _Code, factors: Array, situation: Values) -> list[Array]:
    return [problem.probe() for problem in code.cases(factors, situation)]


def calibrate(
    problem: Callable[[Values, Values], Any],
    factors: Mapping[str, float],
    situations: Any,
    *,
    beta: ArrayLike,
    weights: ArrayLike | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
) -> CodeCalibration:
    """The partial factors that minimise the weighted sum of (FORM's index - target)^2 over design situations.

    It works in float64, and is not traced. The minimum is the nearest local one.

    Args:
        problem: A function of the factors and of one situation, both by name. It designs the structure by the
            code's rule, and returns `(g, x)`; or a list of those for several load cases, of which the least
            index counts.
        factors: Those to calibrate, with their first guesses. Write the others into `problem`.
        situations: A dict of arrays, or a pandas table, with a row for each situation; at most a million.
        beta: The target index; one, or one for each situation.
        weights: How common each situation is; by default all alike.
        bounds: The least and the largest value of a factor, by name.

    Returns:
        The factors, and the index that they give in each situation.

    Raises:
        InputError: If an argument is wrong.
        ReliabilityError: If FORM finds no design point at the first guesses, or the search does not settle.
    """
    from scipy.optimize import least_squares

    require(
        isinstance(factors, Mapping) and len(factors) > 0,
        "calibrate: factors must be a dict of first guesses",
    )
    names = tuple(factors)
    start = _finite("factors", list(factors.values()), len(names))
    limits = _limits(bounds or {}, names, start)
    columns = _columns(situations)
    count = len(next(iter(columns.values())))
    target = _finite("beta", beta, count)
    shares = _finite("weights", 1 if weights is None else weights, count)
    require(np.all(shares >= 0) and shares.sum() > 0, "calibrate: weights must not be negative, nor all zero")
    roots = np.sqrt(shares / shares.sum())
    with jax.enable_x64(True):
        analyser = _Analyser(problem, names, columns)
        _require_design_points(analyser(start), columns)
        initial = analyser.beta(start)
        found = least_squares(
            lambda values: roots * (analyser.beta(values) - target),
            start,
            lambda values: roots[:, None] * analyser.slopes(values),
            bounds=limits,
            x_scale=np.where(start == 0, 1, np.abs(start)),
            ftol=_SETTLED,
            xtol=_SETTLED,
            gtol=_SETTLED,
            max_nfev=_MOST_ANALYSES,
        )
        last = analyser(found.x)
    result = CodeCalibration(
        dict(zip(names, found.x.tolist(), strict=True)),
        last.beta.min(1),
        last.beta.argmin(1),
        initial,
        target,
        roots**2,
        {name: column.copy() for name, column in columns.items()},
        analyser.analyses,
    )
    if not found.success:
        raise ReliabilityError(
            f"the factors did not settle in {_MOST_ANALYSES} steps: give bounds, or fix some", result
        )
    for doubt in _doubts(last, found, names):
        warnings.warn(f"calibrate: {doubt}", AssumptionWarning, stacklevel=2)
    return result


def _finite(name: str, given: Any, count: int) -> np.ndarray:
    require(not is_traced(given), "calibrate searches on the host, so it cannot run under jit, vmap or grad")
    try:
        values = np.broadcast_to(np.asarray(given, float), count).copy()
    except (TypeError, ValueError) as error:
        raise InputError(f"calibrate: {name} must be one number, or {count:,} of them") from error
    require(np.isfinite(values), f"calibrate: {name} must be finite")
    return values


def _limits(bounds: Mapping[str, Any], names: tuple[str, ...], start: np.ndarray) -> np.ndarray:
    limits = np.full((2, len(names)), np.inf) * [[-1], [1]]
    for name, pair in bounds.items():
        require(name in names, f"calibrate: bounds: {unknown('factor', name, names)}")
        place = names.index(name)
        require(np.shape(pair) == (2,), f"calibrate: the bounds of {name!r} must be two numbers")
        limits[:, place] = low, high = np.asarray(pair, float)
        inside = low <= start[place] <= high and low < high
        require(
            inside, f"calibrate: the bounds of {name!r} must rise, and hold its first guess {start[place]:g}"
        )
    return limits


def _columns(situations: Any) -> dict[str, np.ndarray]:
    usage = (
        "calibrate: situations must be a dict of arrays of numbers, or a pandas table, with a row for each"
    )
    require(hasattr(situations, "items") and not is_traced(situations), usage)
    columns = {str(name): np.array(column) for name, column in situations.items()}
    lengths = {column.shape[:1] for column in columns.values()}
    require(len(lengths) == 1 and lengths.isdisjoint({(), (0,)}), f"{usage}; all of one length")
    require(
        max(lengths)[0] <= MAX_SITUATIONS,
        f"calibrate takes {MAX_SITUATIONS:,} situations, not {max(lengths)[0]:,}",
    )
    for name, column in columns.items():
        require(
            column.dtype.kind in "fiub" and np.isfinite(column),
            f"calibrate: the column {name!r} must hold finite numbers",
        )
    return {
        name: column.astype(float) if column.dtype.kind == "f" else column for name, column in columns.items()
    }


def _require_design_points(found: _Analysis, columns: dict[str, np.ndarray]) -> None:
    failed = np.argwhere(found.code != Status.OK)
    if len(failed):
        row, case = failed[0]
        values = first_few([f"{name} {column[row]}" for name, column in columns.items()])
        raise ReliabilityError(
            f"at the first guesses FORM fails in {len(set(failed[:, 0])):,} situations, the first of "
            f"them number {row} ({values}). {Status(int(found.code[row, case])).message}"
        )
    require(
        np.isfinite(found.slopes),
        "calibrate: the design has no finite derivative in the factors at their first guesses",
    )


def _doubts(last: _Analysis, found: Any, names: tuple[str, ...]) -> list[str]:
    doubts = []
    if (missed := last.misses.any(1)).any():
        doubts.append(
            f"in {missed.sum():,} situations, the first of them number {missed.argmax()}, FORM leaves "
            "out a variable "
            "that has no slope at the design point but matters further away, such as a load that is "
            "absent there. Their indices may be far too high: check them with failure_probability"
        )
    free = found.active_mask == 0
    lengths = np.linalg.norm(found.jac[:, free], axis=0)
    scaled = found.jac[:, free] / np.where(lengths > 0, lengths, 1)
    squares, axes = np.linalg.eigh(scaled.T @ scaled)
    traded = np.abs(axes[:, squares < _CONFOUNDED**2]).max(1, initial=0) > _INVOLVED
    if traded.any():
        involved = ", ".join(map(repr, np.array(names)[free][traded].tolist()))
        doubts.append(
            f"the situations do not fix {involved}: other values give the same indices. Fix one, or "
            "add situations"
        )
    return doubts
