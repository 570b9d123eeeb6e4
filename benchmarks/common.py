"""What the benchmarks share. Each runs from the repository's root as `python -m benchmarks.NAME`."""

import itertools
import time

import jax
import numpy as np


def seconds(call):
    """The time that `call` takes until its arrays are ready, and what it returned."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def processor_seconds(call):
    """The same over all threads, so that neither a second core nor a busy machine favours one side.

    An accelerator's work does not show in the processor's time, so there it is the clock's.
    """
    start = time.process_time()
    elapsed, result = seconds(call)
    return time.process_time() - start if jax.default_backend() == "cpu" else elapsed, result


def covered(lower, upper, reference, error=0.0):
    """Whether each interval holds the reference, whose own relative 95 % `error` adds in quadrature."""
    lower, upper = np.log(np.maximum(lower, 1e-300)), np.log(upper)
    return np.abs((lower + upper) / 2 - np.log(reference)) <= np.hypot((upper - lower) / 2, error)


def _lines(header, rows):
    return (
        "| " + " | ".join(map(str, row)) + " |"
        for row in itertools.chain([header, ["---"] * len(header)], rows)
    )


def markdown_table(header, rows):
    return "\n".join(_lines(header, rows))


def print_table(header, rows):
    """As Markdown, each row as it comes."""
    for line in _lines(header, rows):
        print(line, flush=True)
