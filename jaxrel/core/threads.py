"""Compiled kernels side by side: one alone leaves a CPU core half idle."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")
R = TypeVar("R")


def in_threads(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of each item, in order. The number of threads changes no result."""
    double = jnp.result_type(float) == jnp.float64
    device = jax.default_device.value

    def run(item: T) -> R:
        with jax.enable_x64(double), jax.default_device(device):  # settings are per thread
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)
