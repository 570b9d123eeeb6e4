"""A user's function as an argument of a compiled kernel."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxrel.core.errors import InputError, require
from jaxrel.core.fingerprint import Fingerprint, fingerprint

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class UserFunction(eqx.Module):
    """A callable with its `role`, for messages.

    A kernel must get it `fingerprinted`, or within a problem or a system that has a fingerprint of its own.
    """

    function: Callable[..., Any]
    role: str = eqx.field(static=True)
    fingerprint: Fingerprint | None

    def __init__(
        self, function: Callable[..., Any], role: str, fingerprint: Fingerprint | None = None
    ) -> None:
        if isinstance(function, UserFunction):
            function = function.function
        require(callable(function), f"the {role} must be a function, not {type(function).__name__}")
        self.function = function
        self.role = role
        self.fingerprint = fingerprint

    def __call__(self, *args: Any) -> Any:
        try:
            return self.function(*args)
        except _UNTRACEABLE as error:
            raise InputError(
                f"JAX cannot trace the {self.role}: write it with jax.numpy in place of numpy or math, "
                "and jnp.where in place of if; or wrap NumPy code or an outside solver in jaxrel.external"
            ) from error

    def fingerprinted(self, use: Callable[..., Any], *arguments: Any) -> "UserFunction":
        """Itself, with the fingerprint of `use(self, *arguments)`."""
        return UserFunction(self.function, self.role, fingerprint(use, self, *arguments))
