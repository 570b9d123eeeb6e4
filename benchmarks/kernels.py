"""What each main kernel asks of a device, and what that implies for a GPU. The last column is an estimate.

Each kernel's trace is run with counters, so that every loop and branch counts as often as it is taken.

- *Operations* are one for each element of a result, or of a reduction's operand; two for each term of a
  product.
- *Steps* cannot be fused with their neighbours, so each is at least one launch on a GPU: products,
  reductions, sorts, scatters, and the turns of loops.
- *Bytes* are what those steps read and write. What is fused is taken to stay in registers.
"""

import math
import warnings
from functools import partial
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr

import jaxrel as rel
from benchmarks.common import print_table
from benchmarks.headline import portal
from benchmarks.headline.row import duration
from jaxrel.core.kernel import Kernel

# An NVIDIA A100 with 80 GB, by its data sheet: float64 operations and bytes a second. A launch is assumed.
OPERATIONS, BANDWIDTH, LAUNCH = 9.7e12, 2.0e12, 5e-6
UNFUSED = (
    "dot_general",
    "reduce",
    "arg",
    "cum",
    "sort",
    "top_k",
    "scatter",
    "eigh",
    "cholesky",
    "lu",
    "triangular",
)
CALLS = "jaxpr", "call_jaxpr", "call"  # the parameters in which JAX keeps a called function


def size_in_bytes(variables):
    return sum(variable.aval.size * variable.aval.dtype.itemsize for variable in variables)


def own_counts(equation):
    """Operations, bytes and steps of one primitive."""
    name, operands, results = equation.primitive.name, equation.invars, equation.outvars
    elements = sum(variable.aval.size for variable in results)
    if not name.startswith(UNFUSED):
        return np.array([elements, 0, 0], float)
    operations = max(variable.aval.size for variable in operands)
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        operations = 2 * elements * math.prod(operands[0].aval.shape[axis] for axis in summed)
    return np.array([operations, size_in_bytes([*operands, *results]), 1], float)


def counted(graph, *arguments):
    """The results of a trace, and its counts."""
    graph = graph if isinstance(graph, ClosedJaxpr) else ClosedJaxpr(graph, [])
    values = dict(
        zip([*graph.jaxpr.constvars, *graph.jaxpr.invars], [*graph.consts, *arguments], strict=True)
    )
    counts = np.zeros(3)

    def read(variable):
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in graph.jaxpr.eqns:
        results, more = counted_equation(equation, [read(variable) for variable in equation.invars])
        values |= zip(equation.outvars, results, strict=True)
        counts = counts + more
    return [read(variable) for variable in graph.jaxpr.outvars], counts


def counted_equation(equation, operands):
    name, given = equation.primitive.name, equation.params
    if name == "while":
        return counted_while(given, operands)
    if name == "scan":
        return counted_scan(given, operands)
    if name == "cond":
        branches = [partial(counted, branch) for branch in given["branches"]]
        return jax.lax.switch(operands[0], branches, *operands[1:])
    if not name.startswith(UNFUSED) and (called := next((given[key] for key in CALLS if key in given), None)):
        return counted(called, *operands)
    results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(given))
    return results if equation.primitive.multiple_results else [results], own_counts(equation)


def counted_while(given, operands):
    first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]

    def running(carried):
        return counted(given["cond_jaxpr"], *operands[:first], *carried)[0][0]

    def turn(state):
        old, counts = state
        new, more = counted(given["body_jaxpr"], *operands[first:second], *old)
        active = jnp.asarray(running(old))  # under vmap, one for each member of the batch
        kept = [
            jnp.where(active.reshape(active.shape + (1,) * (jnp.ndim(a) - active.ndim)), a, b)
            for a, b in zip(new, old, strict=True)
        ]
        return kept, counts + more + np.array([0, 2 * size_in_bytes(given["body_jaxpr"].jaxpr.outvars), 1])

    return jax.lax.while_loop(lambda state: running(state[0]).any(), turn, (operands[second:], jnp.zeros(3)))


def counted_scan(given, operands):
    first, second = given["num_consts"], given["num_consts"] + given["num_carry"]

    def turn(state, item):
        new, more = counted(given["jaxpr"], *operands[:first], *state[0], *item)
        counts = state[1] + more + np.array([0, 2 * size_in_bytes(given["jaxpr"].jaxpr.outvars), 1])
        return (new[: second - first], counts), new[second - first :]

    start = operands[first:second], jnp.zeros(3)
    (carried, counts), stacked = jax.lax.scan(
        turn, start, operands[second:], given["length"], given["reverse"]
    )
    return [*carried, *stacked], counts


def counts_of(name, run):
    """Those of the last call that `run` makes of the kernel of this `name`."""
    calls, choose = [], Kernel.brief_if

    def recording(kernel, brief):
        def call(*arguments):
            calls.append((kernel, arguments))
            return choose(kernel, brief)(*arguments)

        return call if kernel.__name__ == name else choose(kernel, brief)

    with mock.patch.object(Kernel, "brief_if", recording):
        run()
    kernel, arguments = calls[-1]
    graph = eqx.filter_make_jaxpr(kernel.nested)(*arguments)[0]
    needed = dce_jaxpr(graph.jaxpr, [True] * len(graph.jaxpr.outvars), instantiate=True)[0]
    count = Kernel(lambda *arrays: counted(ClosedJaxpr(needed, graph.consts), *arrays)[1])
    return np.asarray(count.brief_if(True)(*filter(eqx.is_array, jax.tree.leaves(arguments))))


def rows():
    x, key, case = portal.variables(), jax.random.key(0), rel.examples.load("zayas-low")
    least = {"key": key, "target_cov": 1, "budget": 1e-6}

    def form(strength):
        return rel.form(lambda v: portal.mechanism(v, portal.MECHANISMS[2], strength), x).beta

    def assess(engine):
        return lambda: rel.assess(case.system, case.observations, engine=engine, **least)

    # The work, its kernel, how much wider that is on this GPU, and a call of it.
    kernels = [
        (
            "Monte Carlo, 4,096 samples",
            "_count",
            256,
            lambda: rel.monte_carlo(portal.margin, x, key=key, samples=4096),
        ),
        ("FORM, 1,024 frames", "_sweep", 256, lambda: rel.sweep(form, np.linspace(0.9, 1.4, 1024))),
        (
            "subset simulation, 1,000 a level",
            "_subset",
            1,
            lambda: rel.subset_simulation(portal.margin, x, key=key),
        ),
        (
            "`failure_probability`",
            "_failure_probability",
            32,
            lambda: rel.failure_probability(portal.margin, x, key=key),
        ),
        ("a replicate of `sampling`", "replicate", 16, assess("sampling")),
    ]
    for work, name, width, run in kernels:
        operations, moved, steps = counts_of(name, run)
        busy = width * max(operations / OPERATIONS, moved / BANDWIDTH)
        estimate = (
            f"{duration(busy + steps * LAUNCH)}, {steps * LAUNCH / (busy + steps * LAUNCH):.0%} launches"
        )
        yield work, f"{operations / 1e6:,.0f}", f"{moved / 1e6:,.1f}", f"{steps:,.0f}", width, estimate


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rel.AccuracyWarning)
    print_table(
        ["work", "million operations", "MB", "steps", "times as wide on an A100", "estimate for that"], rows()
    )
