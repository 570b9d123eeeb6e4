"""How many futures a search can afford."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxrel.lifetime import System
from jaxrel.lifetime.model.unrolled import unrolled

_LIVES = 2**19  # futures times components
_FUTURES = 2**10, 2**17  # the least and the most, at the standard effort
_MOST_EFFORT = 8  # times that
_CHEAP_LAW = 600  # operations; a law in closed form has fewer


def number_of_futures(system: System, effort: float) -> int:
    """A power of two. It falls with the components, and with the work in their law."""
    components = unrolled(system).components
    values = jax.eval_shape(lambda: components.values(jnp.zeros(len(components.random)), 0))
    dearness = max(_operations(jax.make_jaxpr(components.law.failure_age)(values).jaxpr) / _CHEAP_LAW, 1)
    count = np.clip(_LIVES / (len(components.names) * dearness), *_FUTURES)
    return 2 ** (int(math.log2(count)) + int(math.log2(np.clip(effort, 1, _MOST_EFFORT))))


def _operations(graph: Jaxpr) -> int:
    total = 0
    for operation in graph.eqns:
        inner = sum(map(_operations, jaxprs_in_params(operation.params)))
        own = sum(result.aval.size for result in operation.outvars)  # type: ignore[attr-defined]
        total += inner * operation.params.get("length", 1) or own
    return total
