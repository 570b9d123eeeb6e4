"""Refuses the largest value of a load that, by the limit state, relieves the structure."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import is_traced, require
from jaxrel.core.kernel import BriefKernel, is_eager

_NORMALS = -2.0, 0.0, 2.0, 4.0  # of the load, with all other variables at their medians


@BriefKernel
def _along(problem: Any, names: tuple[str, ...]) -> Array:
    medians = problem.variables.normals(jnp.zeros(problem.dimension))
    shifts = jnp.kron(jnp.eye(len(names)), jnp.array(_NORMALS)[:, None])

    def at(shift: Array) -> Array:
        return problem.of_normals(medians | {name: medians[name] + shift[n] for n, name in enumerate(names)})

    return jax.vmap(at)(shifts).reshape(len(names), -1)


def require_adverse_loads(problem: Any) -> None:
    """For the cases of `turkstra`. A solver is not asked, since its runs are dear."""
    names = tuple(
        name
        for name, one in problem.variables.marginals.items()
        if getattr(one, "is_presumed_adverse", False)
    )
    if not names or problem.is_external or not is_eager() or is_traced(problem):
        return
    for name, values in zip(names, np.asarray(_along(problem, names)), strict=True):
        require(
            not (np.all(values[1:] >= values[:-1]) and values[-1] > values[0]),
            f"{name!r} relieves the structure, since g rises with it, but has its largest value: give "
            f"turkstra effects={{{name!r}: -1}}",
        )
