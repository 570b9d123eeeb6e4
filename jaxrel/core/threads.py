"""Compiled kernels side by side: one alone leaves a CPU core half idle."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, TypeVar

import jax

T = TypeVar("T")
R = TypeVar("R")
# A `with` block sets these for its own thread only.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.debug_nans,
)


def in_threads(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of each item, in order, under the caller's settings of JAX.

    The number of threads changes no result.
    """
    values = [setting.value for setting in _SETTINGS]

    def run(item: T) -> R:
        with ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)
