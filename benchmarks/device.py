"""Checks each main method against its reference on the device that JAX finds, and times it there.

Beside it stand the same call on the CPU, and plain JAX on the device. The CPU does a small share of the work,
so times are compared for one unit of it. Without an accelerator only those small sizes run. It needs only
jaxrel's own dependencies, and starts no new row after six minutes. It exits with 1 if a check fails.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxrel as rel
from benchmarks import plain_jax
from benchmarks.common import print_table, seconds
from benchmarks.headline.row import duration
from jaxrel.core.devices import accelerator_memory

LAST_START = 360  # seconds
FULL_MEMORY = 60 * 2**30  # bytes, for which the large sizes are set; a smaller card gets its share of them
ERRORS = 4.5  # standard errors, within which a result must lie
BETA = 4.0
ELEMENTS = 200  # of the bar


class Work(NamedTuple):
    """`ours(size)` gives a function from a key to a number and its standard error."""

    ours: Callable
    plain: Callable | None  # likewise, to the number alone
    reference: float | None  # None stands for the CPU's result
    sizes: tuple[int, int]  # on a CPU, and on a large accelerator
    unit: str


def normals(count):
    return rel.RandomVector({"u": rel.Normal(mean=np.zeros(count), std=1)})


def plane(u, beta=BETA):
    return beta - u.sum() / len(u) ** 0.5


def bar(u):
    """The tip's displacement under a unit load is exp(-0.1 u), which is found by a dense solve."""
    k = jnp.full(ELEMENTS, ELEMENTS) * jnp.exp(0.1 * u[0])
    stiffness = jnp.diag(k + jnp.append(k[1:], 0)) - jnp.diag(k[1:], 1) - jnp.diag(k[1:], -1)
    return np.exp(0.1) - jnp.linalg.solve(stiffness, jnp.eye(ELEMENTS)[-1])[-1]


def sampled(method, g, count, size_as=lambda size: {"samples": size}):
    def prepare(size):
        x, limit_state = normals(count), lambda v: g(v["u"])  # a new function would be compiled anew

        def run(key):
            result = method(limit_state, x, key=key, **size_as(size))
            return result.probability, result.probability * result.cov

        return run

    return prepare


def accuracy(size):
    return {"target_cov": size**-0.5}


def gradient(size):
    def run(beta, key):
        result = rel.failure_probability(
            lambda v: plane(v["u"], beta), normals(100), key=key, **accuracy(size)
        )
        return result.probability

    compiled = jax.jit(jax.grad(run))
    return lambda key: (compiled(BETA, key), norm.pdf(BETA) * np.hypot(1.5 * size**-0.5, 0.01))


def evidence(size):
    seen, x = rel.Equality(lambda v: v["u"].sum() / 10**0.5, value=3, std=0.1), normals(10)

    def run(key):
        result = rel.bus(seen, x, key=key, samples=size)
        return result.evidence, result.evidence * result.cov

    return run


def margin(u, strength):
    return strength * jnp.exp(0.3 * u[0]) - jnp.exp(0.4 * u[1])


def indices(solve):
    """The largest error among many designs, whose index is ln(strength) / 0.5."""

    def prepare(size):
        betas = np.linspace(1, 5, size)
        strengths = jnp.asarray(np.exp(0.5 * betas))
        return lambda _: np.abs(solve(strengths) - betas).max()

    return prepare


def design(strength):
    return rel.form(lambda v: margin(v["u"], strength), normals(2)).beta


def form(size):
    run = indices(lambda strengths: rel.sweep(design, strengths))(size)
    return lambda key: (run(key), 1e-3)


def assessment(_):
    case = rel.examples.load("weld")

    def run(key):
        band = rel.assess(case.system, case.observations, key=key).annual
        return band.probability[-1], band.probability[-1] * band.cov[-1]

    return run


def subset(count, sizes):
    plain = lambda size: plain_jax.subset_simulation(plane, count, size)
    return Work(
        sampled(rel.subset_simulation, plane, count), plain, norm.sf(BETA), sizes, "a sample of a level"
    )


WORKS = {
    "`monte_carlo`, 10 variables": Work(
        sampled(rel.monte_carlo, plane, 10),
        lambda size: plain_jax.monte_carlo(plane, 10, size, 2**22 if accelerator_memory() else 2**12),
        norm.sf(BETA),
        (2**22, 2**33),
        "a sample",
    ),
    "`subset_simulation`, 10 variables": subset(10, (50_000, 5 * 10**7)),
    "`subset_simulation`, 100 variables": subset(100, (10_000, 10**7)),
    "`form` in `sweep`": Work(form, indices(plain_jax.form(margin, 2)), 0.0, (10**4, 10**7), "a design"),
    f"`monte_carlo`, a solve of {ELEMENTS} by {ELEMENTS}": Work(
        sampled(rel.monte_carlo, bar, 1),
        lambda size: plain_jax.monte_carlo(bar, 1, size, 2**13),
        norm.sf(1),
        (2**8, 2**17),
        "a sample",
    ),
    "`failure_probability`, 100 variables": Work(
        sampled(rel.failure_probability, plane, 100, accuracy), None, norm.sf(BETA), (400, 10**6), "1 / cov²"
    ),
    "its `jax.grad`": Work(gradient, None, -norm.pdf(BETA), (400, 10**6), "1 / cov²"),
    "`bus`, 10 variables": Work(
        evidence, None, norm.pdf(3, scale=1.01**0.5), (10**4, 10**7), "a sample of a level"
    ),
    "`assess`, `weld`": Work(assessment, None, None, (1, 1), "a call"),
}


def timed(run, size):
    """The first call's seconds, a later one's for a unit of work, the result, and whether it repeats."""
    (first, before), (later, result) = (seconds(lambda: run(jax.random.key(0))) for _ in range(2))
    return first, later / size, result, np.array_equal(before, result)


def row(name, work, failed):
    memory = accelerator_memory()
    size = (
        max(int(work.sizes[1] / 2 ** np.ceil(np.log2(max(FULL_MEMORY / memory, 1)))), 1)
        if memory
        else work.sizes[0]
    )
    first, each, (value, error), repeats = timed(work.ours(size), size)
    on_cpu, reference = each, (value, 0)
    if memory:
        with jax.default_device(jax.devices("cpu")[0]):
            _, on_cpu, reference, _ = timed(work.ours(work.sizes[0]), work.sizes[0])
    reference = reference if work.reference is None else (work.reference, 0)
    off = abs(value - reference[0]) / np.hypot(error, reference[1])
    is_right = off <= ERRORS
    failed += [name] * (not is_right)
    check = (
        "no reference"
        if work.reference is None and not memory
        else f"{'ok' if is_right else 'WRONG'}, {off:.1f} errors off"
    )
    plain = f"{timed(work.plain(size), size)[1] / each:.1f}" if work.plain else ""
    times = duration(first), f"{duration(each)} for {work.unit}", f"{on_cpu / each:.1f}", plain
    return name, f"{size:,}", check, "yes" if repeats else "no", *times


def rows(names, failed):
    start = time.monotonic()
    for name in names:
        try:
            if time.monotonic() - start > LAST_START:
                raise TimeoutError("the time is up")
            yield row(name, WORKS[name], failed)
        except Exception as error:  # the other rows are still worth having from a borrowed machine
            failed.append(name)
            yield name, "", f"{type(error).__name__}: {str(error).splitlines()[0]:.200}", *[""] * 5


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows whose names hold one of these")
    parser.add_argument("--float64", action="store_true", help="in place of float32")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    warnings.simplefilter("ignore", rel.AssumptionWarning)
    print(f"{jax.devices()[0].device_kind}, {jnp.result_type(float)}, JAX {jax.__version__}\n")
    chosen = [name for name in WORKS if any(word in name for word in options.words or [""])]
    failed = []
    header = [
        "work",
        "size",
        "check",
        "repeats",
        "first call",
        "later",
        "ahead of the CPU",
        "ahead of plain JAX",
    ]
    print_table(header, rows(chosen, failed))
    sys.exit(bool(failed))
