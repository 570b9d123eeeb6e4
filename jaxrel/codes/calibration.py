"""Partial factors that bring many design situations near one reliability index (Faber and Sørensen 2003)."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrel.codes.analysis import CodeAnalyser, CodeAnalysis
from jaxrel.core import figures
from jaxrel.core.display import Columns, Shown
from jaxrel.core.errors import (
    AssumptionWarning,
    InputError,
    ReliabilityError,
    first_few,
    is_traced,
    require,
    unknown,
)
from jaxrel.core.status import Status
from jaxrel.variables.vector import Values

MAX_SITUATIONS = 10**6
_MOST_PANELS = 3  # of the plot
_MOST_MARKS = 5000
_MOST_ANALYSES = 200  # of all situations
_SETTLED = 1e-9  # relative change of the factors, or of the sum of squares
_CONFOUNDED = 1e-6  # singular value of the derivatives, each of unit length, below which factors trade off
_INVOLVED = 1e-3  # part of a factor in such a trade
_SHORT_OF_BEST = 0.02  # change of the indices that the derivatives may still call for at the end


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

    def _columns(self) -> Columns:
        own = {"beta": self.beta, "initial_beta": self.initial_beta, "governing": self.governing}
        plain = {name: column for name, column in self.situations.items() if column.ndim == 1}
        return {f"situation {name}" if name in own else name: column for name, column in plain.items()} | own

    def _draw(self) -> Any:
        """The indices against each of the first columns that vary."""
        varied = [(name, x) for name, x in self.situations.items() if x.ndim == 1 and np.any(x != x[0])]
        shown = varied[:_MOST_PANELS] or [("situation", np.arange(len(self.beta)))]
        rows = np.random.default_rng(0).permutation(len(self.beta))[:_MOST_MARKS]
        dots: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 5 if len(rows) < 100 else 2}
        figure, panels = figures.new(len(shown), (max(3.1 * len(shown), 6.4), 3.6))
        for axes, (name, x) in zip(panels, shown, strict=True):
            axes.plot(
                x[rows], self.initial_beta[rows], color=figures.GREY, alpha=0.4, label="first guess", **dots
            )
            axes.plot(x[rows], self.beta[rows], color=figures.BLUE, label="calibrated", **dots)
            for number, target in enumerate(np.unique(self.target)[: figures.MOST_BARS]):
                axes.axhline(target, color=figures.RED, linewidth=1, label="_" * number + "target")
            axes.set_xlabel(name, parse_math=False)
        panels[0].set_ylabel("reliability index")
        figure.legend(
            *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, **figures.LEGEND
        )
        title = ", ".join(f"{name} {value:.3g}" for name, value in self.factors.items())
        figure.suptitle(title, parse_math=False, fontsize=11)
        return figure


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
        analyser = CodeAnalyser(problem, names, columns)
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
        missed = analyser.misses(found.x)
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
    for doubt in _doubts(missed, found, names):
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


def _require_design_points(found: CodeAnalysis, columns: dict[str, np.ndarray]) -> None:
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


def _doubts(missed: np.ndarray, found: Any, names: tuple[str, ...]) -> list[str]:
    doubts = []
    if missed.any():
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
    left = scaled @ np.linalg.lstsq(scaled, found.fun, rcond=_CONFOUNDED)[0]
    if np.linalg.norm(left) > _SHORT_OF_BEST:
        doubts.append(
            "the search stopped at a kink, or where FORM begins to fail, so better factors may "
            "exist: try other first guesses"
        )
    return doubts
