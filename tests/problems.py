"""Small problems with known probabilities, for tests and benchmarks.

RP numbers are those of the TNO black-box reliability challenge. The probabilities were recomputed by
quadrature or Monte Carlo; `error` is the relative uncertainty that their rounding and sampling leave.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxrel as rel


class Problem(NamedTuple):
    g: Callable
    variables: Callable[[], rel.RandomVector]  # built late, so that they take the float type in force
    probability: float
    error: float = 5e-4


def standard(*names):
    return lambda: rel.RandomVector({name: rel.Normal(mean=0, std=1) for name in names})


def standard_array(size):
    return lambda: rel.RandomVector({"x": rel.Normal(mean=np.zeros(size), std=1)})


def _rp14(v):
    return v["x1"] - 32 / (np.pi * v["x2"] ** 3) * jnp.sqrt((v["x3"] * v["x4"]) ** 2 / 16 + v["x5"] ** 2)


def _rp110(v):
    a, b = v["a"], v["b"]
    return jnp.minimum(jnp.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), jnp.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b))


def _four_branches(v):
    total, gap = v["a"] + v["b"], v["a"] - v["b"]
    return jnp.minimum(3 + 0.1 * gap**2 - jnp.abs(total) / 2**0.5, 7 / 2**0.5 - jnp.abs(gap))


PROBLEMS = {
    "RP8": Problem(
        lambda v: v["x"] @ np.array([1, 2, 2, 1, -5, -5]),
        lambda: rel.RandomVector(
            {"x": rel.Lognormal(mean=[120, 120, 120, 120, 50, 40], std=[12, 12, 12, 12, 10, 8])}
        ),
        7.89e-4,
        5e-3,
    ),
    "RP14": Problem(
        _rp14,
        lambda: rel.RandomVector(
            {
                "x1": rel.Uniform(low=70, high=80),
                "x2": rel.Normal(mean=39, std=0.1),
                "x3": rel.Gumbel(mean=1500, std=350),
                "x4": rel.Normal(mean=400, std=0.1),
                "x5": rel.Normal(mean=250_000, std=35_000),
            }
        ),
        7.76e-4,
        5e-3,
    ),
    "RP22": Problem(
        lambda v: 2.5 - (v["a"] + v["b"]) / 2**0.5 + 0.1 * (v["a"] - v["b"]) ** 2,
        standard("a", "b"),
        4.207e-3,
    ),
    "RP28": Problem(
        lambda v: v["a"] * v["b"] - 146.14,
        lambda: rel.RandomVector(
            {"a": rel.Normal(mean=78064, std=11710), "b": rel.Normal(mean=0.0104, std=0.00156)}
        ),
        1.453e-7,
    ),
    "RP31": Problem(lambda v: 2 - v["b"] + 256 * v["a"] ** 4, standard("a", "b"), 3.227e-3),
    "RP53": Problem(
        lambda v: jnp.sin(2.5 * v["a"]) + 2 - (v["a"] ** 2 + 4) * (v["b"] - 1) / 20,
        lambda: rel.RandomVector({"a": rel.Normal(mean=1.5, std=1), "b": rel.Normal(mean=2.5, std=1)}),
        3.132e-2,
    ),
    "RP54": Problem(
        lambda v: v["x"].sum() - 8.951,
        lambda: rel.RandomVector({"x": rel.Exponential(mean=np.ones(20))}),
        9.906e-4,
    ),
    "RP63": Problem(
        lambda v: 0.1 * jnp.sum(v["x"][1:] ** 2) - 4.5 - v["x"][0], standard_array(100), 3.769e-4
    ),
    "RP75": Problem(lambda v: 3 - v["a"] * v["b"], standard("a", "b"), 9.819e-3),
    "RP107": Problem(lambda v: 5 * 10**0.5 - v["x"].sum(), standard_array(10), 2.867e-7),
    "RP110": Problem(_rp110, standard("a", "b"), 3.196e-5),
    "four branches": Problem(_four_branches, standard("a", "b"), 2.224e-3),
    "S-N": Problem(
        lambda v: 1 - 1e7 * v["a"] ** 3 / v["b"],
        lambda: rel.RandomVector(
            {"a": rel.Normal(mean=50, std=12.5), "b": rel.Lognormal(log_mean=30.5, log_std=0.45)}
        ),
        1.262e-4,
    ),
}
