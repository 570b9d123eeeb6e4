"""The ways in which a call can fail or fall short, and the checks of its input."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any

import jax
import numpy as np


class InputError(ValueError):
    """The input is wrong. The message names the place and the cause."""


class ReliabilityError(RuntimeError):
    """A method did not reach an answer.

    Args:
        message: Why not, and what to try.
        result: What it had so far; it stays in the attribute `result`.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class AccuracyWarning(UserWarning):
    """The answer is less accurate than was asked for. Its intervals say by how much."""


class AssumptionWarning(UserWarning):
    """The answer rests on an assumption, leaves out an input, or has inputs in conflict; that may move it."""


def is_traced(*trees: Any) -> bool:
    """Whether any value is still unknown, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def require(condition: Any, message: str) -> None:
    """Refuse unless `condition` holds everywhere. A traced condition cannot be read, and passes."""
    if condition is not True and not is_traced(condition) and not np.all(condition):
        raise InputError(message)


def require_count(name: str, value: Any, least: int, most: float) -> int:
    """`value` as a whole number within limits; 1e6 counts as whole."""
    whole = isinstance(value, int | float | np.integer | np.floating) and float(value).is_integer()
    require(whole, f"{name} must be a plain whole number (it sets array sizes), not {value!r}")
    require(least <= value <= most, f"{name} must be from {least:,} to {most:,.0f}, not {value:,}")
    return int(value)


def first_few(names: Sequence[str], separator: str = ", ", most: int = 5) -> str:
    """The first few, and how many more there are."""
    more = len(names) - most
    return separator.join(names[:most]) + (f" and {more:,} more" if more > 0 else "")


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Word a complaint about a name, with the likeliest intended one or the choices."""
    known = list(known)
    if not known:
        return f"unknown {kind} {name!r}: none is defined"
    close = get_close_matches(str(name), known, n=1, cutoff=0.7)
    if close:
        return f"unknown {kind} {name!r}: did you mean {close[0]!r}?"
    shown = known if len(known) <= 12 else [*known[:6], "...", *known[-2:]]
    return f"unknown {kind} {name!r}: choose from {', '.join(shown)}"
