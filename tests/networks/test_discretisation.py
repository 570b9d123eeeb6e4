import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxrel.core.special import log_normal_mass
from jaxrel.networks.discrete.discretisation import (
    make_grid,
    normal_between,
    tail_edges,
    weighted_curve,
)


def test_bins_keep_the_tails_and_the_mean():
    edges = tail_edges(np.exp, 50)
    np.testing.assert_allclose(np.log(edges), np.linspace(-6, 6, 49), atol=1e-12)
    grid = make_grid(edges, np.exp, np.log)
    mass = np.diff(special.ndtr(np.log(edges)), prepend=0, append=1)
    assert mass @ grid.means == pytest.approx(np.exp(0.5), rel=1e-6)
    assert grid.means[-1] == pytest.approx(np.exp(0.5) * special.ndtr(-5) / special.ndtr(-6), rel=1e-6)


def test_an_atom_takes_one_edge():
    edges = tail_edges(lambda u: np.maximum(u, 0), 32)
    assert len(edges) == 31 and edges[0] == 0 and edges[1] > 0.1


def test_far_bins_have_their_mass_and_their_quantiles(precision):
    low, high = np.array([-1e3, -9, -0.5, 8, 9]), np.array([-9, -8, 1, 9, 1e3])
    rtol = 1e-5 if precision == "float32" else 1e-10
    mass = special.ndtr(np.minimum(high, -low)) - special.ndtr(np.minimum(low, -high))
    np.testing.assert_allclose(jax.jit(log_normal_mass)(low, high), np.log(mass), rtol=rtol)
    found = jax.jit(normal_between)(low, high, np.full(5, 0.7))
    np.testing.assert_allclose(found, stats.truncnorm.ppf(special.ndtr(0.7), low, high), rtol=rtol)


def test_weights_carry_a_sample_into_the_tails():
    values = np.linspace(-8, 8, 4001)
    normals, ordered = weighted_curve(values[::-1], np.exp(-(values**2) / 2))
    np.testing.assert_allclose(normals[250:-250], ordered[250:-250], atol=1e-3)
