"""Small problems with known probabilities, for tests and benchmarks.

RP numbers are those of the TNO black-box reliability challenge. The probabilities were recomputed by
quadrature or Monte Carlo; `error` is the relative uncertainty that their rounding and sampling leave.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import chi2, ncx2, norm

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


def _choose(v):
    """Many limit states of two variables as one function, so that they share a compiled kernel."""
    named = [lambda a, b, g=problem.g: g({"a": a, "b": b}) for problem in _PLAIN.values()]
    value = 0.0
    for number, g in enumerate([*named, *(g for g, _ in TRAPS.values())]):
        chosen = v["which"] == number  # the others see constants, so no NaN of theirs enters a gradient
        value = jnp.where(chosen, g(jnp.where(chosen, v["a"], 1), jnp.where(chosen, v["b"], 1)), value)
    return v["unit"] * value


def _both(first, second):
    return first + second - first * second


def _over_a(probability_given_a):
    a = np.linspace(-12, 12, 240_001)
    return float(np.trapezoid(norm.pdf(a) * probability_given_a(a), a))


# Limit states of two standard normals that trip methods, with their exact probabilities.
TRAPS = {
    "mean fails": (lambda a, b: 3 + a - (5 + b), norm.cdf(2**0.5)),
    "certain": (lambda a, b: a - 5000, 1.0),
    "impossible": (lambda a, b: 1 + a**2, 0.0),
    "bounded": (lambda a, b: 2 + jax.scipy.special.ndtr(a) - jax.scipy.special.ndtr(b), 0.0),
    "leaves the domain": (lambda a, b: jnp.sqrt(4 + a) - 0.5, np.nan),
    "saddle": (lambda a, b: 3 - b - 0.25 * a**2, _over_a(lambda a: norm.sf(3 - 0.25 * a**2))),
    "curved": (lambda a, b: 3 - b + 0.1 * a**2, _over_a(lambda a: norm.sf(3 + 0.1 * a**2))),
    "plateau": (lambda a, b: jnp.where(a < 3, 1.0, -1.0), norm.sf(3)),
    "far plateaus": (lambda a, b: jnp.where((a < 6) & (b > -6.1), 1.0, 0.0), norm.sf(6) + norm.sf(6.1)),
    "far": (lambda a, b: 9 - a, norm.sf(9)),
    "band": (lambda a, b: (a - 2) * (a - 2.5) * jnp.exp(a / 2 - 0.2 * b), norm.sf(2) - norm.sf(2.5)),
    "thin band": (lambda a, b: jnp.abs(a - 3) - 0.001, norm.sf(2.999) - norm.sf(3.001)),
    "corner": (lambda a, b: jnp.maximum(3 - a, 3.5 - b), norm.sf(3) * norm.sf(3.5)),
    "ring": (lambda a, b: 25 - a**2 - b**2, np.exp(-12.5)),
    "hidden island": (
        lambda a, b: jnp.where((a + 3) ** 2 + b**2 < 0.25, -1.0, 3.2 - a),
        norm.sf(3.2) + ncx2.cdf(0.25, 2, 9),
    ),
    "mixed units": (
        lambda a, b: jnp.minimum(1e-6 * (5 - a), 1e6 * (4 + b)),
        _both(norm.sf(5), norm.sf(4)),
    ),
    "harmless NaN": (lambda a, b: 3 - a + 0 * jnp.sqrt(b + 7), norm.sf(3)),
}
_PLAIN = {name: PROBLEMS[name] for name in ("RP22", "RP28", "RP31", "RP53", "RP75", "RP110", "four branches")}
PAIRS = [*_PLAIN, *TRAPS]


def pair(name, unit=1.0):
    """The limit state, variables and probability of a problem of two normals. All share one limit state."""
    variables = (_PLAIN[name].variables if name in _PLAIN else standard("a", "b"))().marginals
    x = rel.RandomVector({**variables, "which": PAIRS.index(name), "unit": unit})
    return _choose, x, _PLAIN[name].probability if name in _PLAIN else TRAPS[name][1]


def _choose_wide(v):
    def embedded(problem, u):
        x = problem.variables()
        return problem.g(x.from_normal(u[: x.dimension]))

    functions = [g for g, _ in WIDE.values()] + [partial(embedded, PROBLEMS[name]) for name in EMBEDDED]
    return jax.lax.switch(v["which"].astype(int), functions, v["x"])


def _over_chi2(degrees, probability_given):
    return float(np.mean(probability_given(chi2.ppf((np.arange(200_000) + 0.5) / 200_000, degrees))))


# The same for a hundred standard normals. Sums over 50 or 100 of them are scaled to be standard too.
_half = lambda x, k: x[50 * k : 50 * k + 50].sum() / 50**0.5
WIDE = {
    "RP63": (lambda x: PROBLEMS["RP63"].g({"x": x}), PROBLEMS["RP63"].probability),
    "two sides": (lambda x: 4.5 - jnp.abs(x.sum()) / 10, 2 * norm.sf(4.5)),
    "a hundred modes": (lambda x: 5 - x.max(), 1 - norm.cdf(5) ** 100),
    "false lead": (
        lambda x: _rp110({"a": _half(x, 0), "b": _half(x, 1)}),
        _both(norm.sf(4), norm.sf(5)),
    ),
    "wide plateau": (lambda x: jnp.where(jnp.abs(x.sum()) < 42, 1.0, -1.0), 2 * norm.sf(4.2)),
    "hidden plateau": (
        lambda x: jnp.where(_half(x, 0) > 3.8, -1.0, 4 - _half(x, 1)),
        _both(norm.sf(3.8), norm.sf(4)),
    ),
    "wide corner": (lambda x: jnp.max(2 - x[:3]), norm.sf(2) ** 3),
    "sphere": (lambda x: 170 - jnp.sum(x**2), chi2.sf(170, 100)),
    "bowl": (
        lambda x: 2 - x[0] + 0.02 * jnp.sum(x[1:] ** 2),
        _over_chi2(99, lambda s: norm.sf(2 + 0.02 * s)),
    ),
    "ridge": (lambda x: 4 - x[0] - 0.12 * x[1] ** 2, _over_a(lambda a: norm.sf(4 - 0.12 * a**2))),
}


EMBEDDED = ("RP8", "RP14", "RP54", "RP107", "S-N")  # among unused variables, to share the kernel too


def wide(name):
    x = rel.RandomVector(
        {"x": rel.Normal(mean=np.zeros(100), std=1), "which": [*WIDE, *EMBEDDED].index(name)}
    )
    return _choose_wide, x, WIDE[name][1] if name in WIDE else PROBLEMS[name].probability
