"""How a method ended, and the result type that carries it."""

import enum
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import ReliabilityError, is_traced


class Status(enum.IntEnum):
    """How a method ended.

    It is an integer, so that it compares with the array of codes that a vmapped call returns.

    Attributes:
        message: What the status means, and what to do about it.
    """

    message: str

    def __new__(cls, code: int, message: str = "") -> Self:
        member = int.__new__(cls, code)
        member._value_ = code
        member.message = message
        return member

    def __str__(self) -> str:
        return self.name.lower()

    OK = 0, "The method reached an answer."
    NO_FAILURE = (
        1,
        (
            "No failure was found: it is impossible, or rarer than this run could see. Check that failure is "
            "g <= 0, then use more samples, or subset simulation with more levels."
        ),
    )
    STALLED = (
        2,
        (
            "The levels stalled and no failure was found: the limit state is the same at every sample. "
            "Failure is impossible, or lies beyond a plateau: use failure_probability, or more samples."
        ),
    )
    UNDEFINED = (
        3,
        (
            "The model returned NaN for some samples, which count as neither safe nor failed. Keep the "
            "variables inside its domain (see Truncated), or say with jnp.where what holds outside."
        ),
    )
    IMPOSSIBLE_EVIDENCE = (
        4,
        (
            "The evidence has probability zero, or too small to find: no sample could explain it. Check the "
            "observations, and give exact ones a measurement error."
        ),
    )
    POSTERIOR_NOT_REACHED = (
        5,
        (
            "The levels ended before they reached the posterior. Check that the likelihood is bounded and "
            "that prior and data do not conflict, then raise max_levels."
        ),
    )
    NO_DESIGN_POINT = (
        6,
        (
            "The search for a design point did not converge. The limit state may have a kink or noise "
            "there: raise max_steps or tolerance, try another start, or use failure_probability."
        ),
    )
    NO_SURFACE = (
        7,
        (
            "No failure was found: the search never reached g = 0. Check that failure is g <= 0 and is "
            "possible, then try another start, or use failure_probability."
        ),
    )
    NO_SLOPE = (
        8,
        (
            "The search stalled and no failure was found: the gradient of g is zero or not finite at the "
            "start. Try another start, or use failure_probability, which needs no gradient."
        ),
    )
    UNDEFINED_START = (
        9,
        ("The model returned NaN where the search starts. Check its parameters, or give another start."),
    )
    TOO_CURVED = (
        10,
        (
            "The surface bends towards the origin too sharply for a second-order formula. Use "
            "failure_probability."
        ),
    )
    TARGET_NOT_REACHED = (
        11,
        (
            "No design was found that gives the target index. Check that the design can reach it, and start "
            "nearer."
        ),
    )
    BUDGET_SPENT = (
        12,
        (
            "The evaluations ran out before the accuracy asked for was reached. Raise max_evaluations, or "
            "ask for less."
        ),
    )
    POORLY_COVERED = (
        13,
        (
            "The samples do not cover the failure domain, or for a gradient its surface, well enough for an "
            "estimate. Use more samples, or failure_probability."
        ),
    )
    JUMP = (
        14,
        (
            "The limit state jumps across zero where a parameter moves it, so its derivatives do not tell "
            "how the probability changes. Make g continuous there, or difference two runs with the same key."
        ),
    )
    NOT_MONOTONE = (
        15,
        (
            "The limit state rises with time for some samples, so failure by a time is not failure at that "
            "time. Use interval_bounds or first_passage."
        ),
    )
    PRECISION_LOST = (
        16,
        (
            "The gradient of g does not agree with its values: float32 has lost a part of it. Turn on "
            "jax_enable_x64, or choose units that bring the numbers nearer to 1."
        ),
    )


def if_ok(code: Array, value: Array) -> Array:
    """`value`, or NaN where the status `code` says that no answer was reached."""
    return jnp.where(code == Status.OK, value, jnp.nan)


class Result(eqx.Module):
    """A pytree with a status. Where that is not OK the answer is NaN."""

    code: Array

    @property
    def status(self) -> Status | Array:
        """A `Status`, or its codes when the result is traced or batched."""
        return self.code if is_traced(self.code) or self.code.ndim else Status(int(self.code))

    def checked(self, throw: bool) -> Self:
        """The result itself, unless its status is known to be bad.

        Args:
            throw: Whether to raise when no answer is reached, or only to return the status.
        """
        status = self.status if throw else Status.OK
        if isinstance(status, Status) and status != Status.OK:
            raise ReliabilityError(self._complaint(status), self)
        return self

    def _complaint(self, status: Status) -> str:
        return status.message
