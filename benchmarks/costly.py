"""Limit states that stand in for costly models, in NumPy alone so that a peer's Python can read them too.

Each takes the variables in their order, with the samples along the last axis. A variable is its family, mean
and standard deviation. The RP problems are those of `tests/problems.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Costly(NamedTuple):
    g: Callable
    variables: list[tuple[str, float, float]]
    probability: float
    error: float = 5e-3  # of the reference, at 95 %


def printed(costly, digits):
    """g as a limit minus a response that is printed to so many digits. The limit is twice g at the means."""
    limit = 2 * abs(costly.g(*(np.float64(mean) for _, mean, _ in costly.variables)))
    rounded = np.vectorize(lambda value: float(f"{value:.{digits}g}"))
    return lambda *values: limit - rounded(limit - costly.g(*values))


def four_branches(a, b):
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 7 / 2**0.5 - abs(a - b))


def oscillator(mass, first, second, yielding, force, duration):
    frequency = np.sqrt((first + second) / mass)
    return 3 * yielding - abs(2 * force * np.sin(frequency * duration / 2) / (mass * frequency**2))


def truss(e1, e2, a1, a2, p1, p2, p3, p4, p5, p6):
    chords = (36 * (p1 + p6) + 100 * (p2 + p5) + 140 * (p3 + p4)) / (e1 * a1)
    diagonals = 2 * 2**0.5 * ((p1 + p6) + 3 * (p2 + p5) + 5 * (p3 + p4)) / (e2 * a2)
    return 0.12 - chords - diagonals


def shaft(strength, diameter, force, length, torque):
    return strength - 32 / (np.pi * diameter**3) * np.sqrt((force * length) ** 2 / 16 + torque**2)


def rp110(a, b):
    return np.minimum(np.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), np.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b))


def normals(*pairs):
    return [("Normal", mean, std) for mean, std in pairs]


def lognormals(*pairs):
    return [("Lognormal", mean, std) for mean, std in pairs]


STANDARD = normals((0, 1))
SN_MEAN = float(np.exp(30.5 + 0.45**2 / 2))
PUBLISHED = {
    "four branches": Costly(four_branches, STANDARD * 2, 2.224e-3),
    "oscillator": Costly(
        oscillator, normals((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2)), 2.86e-2
    ),
    "truss": Costly(
        truss,
        lognormals((2.1e11, 2.1e10), (2.1e11, 2.1e10), (2e-3, 2e-4), (1e-3, 1e-4))
        + [("Gumbel", 5e4, 7.5e3)] * 6,
        1.51e-3,
        1e-2,
    ),
}
SMALL = {
    "RP8": Costly(
        lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f,
        lognormals(*[(120, 12)] * 4, (50, 10), (40, 8)),
        7.89e-4,
    ),
    "RP14": Costly(
        shaft,
        [
            ("Uniform", 75, 10 / 12**0.5),
            *normals((39, 0.1)),
            ("Gumbel", 1500, 350),
            *normals((400, 0.1), (250_000, 35_000)),
        ],
        7.76e-4,
    ),
    "RP22": Costly(lambda a, b: 2.5 - (a + b) / 2**0.5 + 0.1 * (a - b) ** 2, STANDARD * 2, 4.207e-3),
    "RP28": Costly(lambda a, b: a * b - 146.14, normals((78064, 11710), (0.0104, 0.00156)), 1.453e-7),
    "RP31": Costly(lambda a, b: 2 - b + 256 * a**4, STANDARD * 2, 3.227e-3),
    "RP53": Costly(
        lambda a, b: np.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20, normals((1.5, 1), (2.5, 1)), 3.132e-2
    ),
    "RP75": Costly(lambda a, b: 3 - a * b, STANDARD * 2, 9.819e-3),
    "RP107": Costly(lambda *x: 5 * 10**0.5 - sum(x), STANDARD * 10, 2.867e-7),
    "RP110": Costly(rp110, STANDARD * 2, 3.196e-5),
    "S-N": Costly(
        lambda a, b: 1 - 1e7 * a**3 / b,
        normals((50, 12.5)) + lognormals((SN_MEAN, SN_MEAN * float(np.expm1(0.45**2)) ** 0.5)),
        1.262e-4,
    ),
}
COSTLY = PUBLISHED | SMALL


def portal(r1, r2, r3, r4, r5, wind, weight):
    sway = r1 + r2 + r4 + r5 - 5 * wind
    beam = r2 + 2 * r3 + r4 - 5 * weight
    return np.minimum(np.minimum(sway, beam), r1 + 2 * r3 + 2 * r4 + r5 - 5 * wind - 5 * weight)


def two_oscillators(main_mass, mass, main_stiffness, stiffness, main_damping, damping, capacity, density):
    main = np.sqrt(main_stiffness / main_mass)
    own = np.sqrt(stiffness / mass)
    mean = (main + own) / 2
    mean_damping = (main_damping + damping) / 2
    coupling = main_damping * damping * (4 * mean_damping**2 + ((main - own) / mean) ** 2)
    share = mean_damping * damping / (coupling + mass / main_mass * mean_damping**2)
    mixed = (main_damping * main**3 + damping * own**3) * main / (4 * mean_damping * mean**4)
    return capacity - 3 * stiffness * np.sqrt(np.pi * density / (4 * damping * own**3) * share * mixed)


def brittle_bars(*values):
    strengths = np.sort(values[:4], axis=0)
    return np.max([strength * (4 - i) for i, strength in enumerate(strengths)], axis=0) - values[4]


# Harder ones, with kinks, several regions and skewed g. The references are from 4e7 weighted samples.
HARD = {
    "corner": Costly(lambda a, b: np.maximum(3 - a, 2.5 - b), STANDARD * 2, 8.391e-6),
    "four leaves": Costly(lambda a, b: 12.5 - abs(a * b), STANDARD * 2, 8.029e-7),
    "narrow wedge": Costly(
        lambda a, b: np.maximum(a**2 - 8 * b + 16, -16 * a + b + 32), STANDARD * 2, 4.152e-5
    ),
    "bump": Costly(
        lambda a, b: np.minimum(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b),
        STANDARD * 2,
        3.479e-3,
    ),
    "parabola and line": Costly(lambda a, b: np.minimum(8 - a**2 - b, 6 - a / 5 - b), STANDARD * 2, 5.475e-3),
    "two planes": Costly(lambda a, b, c: np.minimum(3 * 3**0.5 - a - b - c, 3 - c), STANDARD * 3, 2.572e-3),
    "mixed units": Costly(
        lambda a, b, c: np.minimum(0.01 * (3.2 - a), 5 * (3.5 + b - 0.3 * c)), STANDARD * 3, 1.088e-3
    ),
    "two sides": Costly(lambda *x: 4 - abs(sum(x)) / 6**0.5, STANDARD * 6, 6.329e-5),
    "bowl": Costly(lambda a, *x: 2.5 - a + 0.1 * sum(each**2 for each in x), STANDARD * 8, 1.163e-3),
    "exponential": Costly(
        lambda a, b, c: np.exp(0.4 * (a + 2) + 6.2) - np.exp(0.3 * b + 5) - 200 + 10 * c,
        STANDARD * 3,
        3.671e-3,
    ),
    "fatigue": Costly(
        lambda miner, stress, constant, model: miner - 2e6 * (stress * model) ** 3 / constant,
        lognormals((1, 0.3), (45, 9), (4e12, 2.3e12), (1, 0.1)),
        4.873e-4,
    ),
    "portal": Costly(
        portal, [*lognormals(*[(150, 22)] * 5), ("Gumbel", 40, 14), ("Gumbel", 60, 12)], 3.463e-3
    ),
    "brittle bars": Costly(brittle_bars, [*lognormals(*[(10, 1.5)] * 4), ("Gumbel", 18, 3)], 1.451e-3),
    "two oscillators": Costly(
        two_oscillators,
        lognormals((1.5, 0.15), (0.01, 0.001), (1, 0.2), (0.01, 0.002), (0.05, 0.02), (0.02, 0.01))
        + lognormals((15, 1.5), (100, 10)),
        4.779e-3,
    ),
}


def for_jaxrel(costly, g=None, **options):
    """The problem as an `external` model and its variables."""
    import jaxrel as rel  # which the peer's Python does not have

    def marginal(family, mean, std):
        if family == "Uniform":
            return rel.Uniform(low=mean - 3**0.5 * std, high=mean + 3**0.5 * std)
        return getattr(rel, family)(mean=mean, std=std)

    variables = {f"x{number}": marginal(*variable) for number, variable in enumerate(costly.variables)}
    solver = rel.external(lambda v: (g or costly.g)(*(v[name] for name in variables)), **options)
    return solver, rel.RandomVector(variables)
