"""Rank-1 lattice rules, randomised by a shift: one addition a number.

For a smooth integrand that dies out at the edges of the cube, as one under a wide proposal does, their error
falls with the square of the number of points or faster, where that of shifted Sobol' points
falls in proportion.
"""

import functools

import numpy as np
from jaxtyping import UInt32

_CANDIDATES = 256  # tried for each component of the generating vector
_DECAY = 0.6  # of the weight that each further axis has in the search


@functools.cache
def lattice_words(dimension: int, count: int) -> UInt32[np.ndarray, "dimension count"]:
    """The `count` points, a power of two, in 32 bits. Adding random bits makes each one uniform.

    The generating vector is built component by component (Sloan and Reztsov 2002).
    """
    index = np.arange(count)
    shares = index / count
    bernoulli = 2 * np.pi**2 * (shares**2 - shares + 1 / 6)
    odd = np.arange(1, max(count // 2, 2), 2)
    candidates = (
        odd if len(odd) <= _CANDIDATES else np.random.default_rng(0).choice(odd, _CANDIDATES, replace=False)
    )
    places = candidates[:, None] * index % count
    rows = [index]
    product = 1 + bernoulli
    for axis in range(1, dimension):
        errors = bernoulli[places] @ product
        # Rounding must not decide between candidates that are equally good.
        best = np.argmax(errors <= errors.min() + 1e-9 * count)
        rows.append(places[best])
        product = product * (1 + _DECAY**axis * bernoulli[places[best]])
    return (np.array(rows[:dimension]) * (2**32 // count)).astype(np.uint32)
