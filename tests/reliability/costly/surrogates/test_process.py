"""The Gaussian process against differences, and its mean in JAX against the one in NumPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import approx_fprime

from jaxrel.reliability.costly.surrogates.covariance import (
    RunCorrelations,
    gaussian,
    matern,
    with_observations,
)
from jaxrel.reliability.costly.surrogates.process import GaussianProcess, Training
from jaxrel.reliability.costly.surrogates.surrogate import InputScale, ProcessFit, Surrogate

pytestmark = pytest.mark.parametrize("correlation", [gaussian, matern])


def training(sloped):
    points = np.random.default_rng(1).normal(size=(14, 3))
    values = 2 + np.sin(points[:, 0]) + points[:, 1] * points[:, 2]
    gradients = np.stack([np.cos(points[:, 0]), points[:, 2], points[:, 1]], axis=1)
    gradients[sloped:] = np.nan
    return Training(points, values, gradients)


@pytest.mark.parametrize("sloped", [0, 5])
def test_the_slope_of_the_likelihood_is_its_difference(correlation, sloped):
    process = GaussianProcess(training(sloped), correlation, None)
    at = np.log([1.5, 0.8, 2.0, 0.3, 1e-2, 0.7])
    differences = approx_fprime(at, lambda point: process.cost_and_slope(point)[0], 1e-7)
    np.testing.assert_allclose(process.cost_and_slope(at)[1], differences, rtol=1e-4, atol=1e-4)


def test_the_covariance_of_gradients_is_the_difference_of_that_of_values(correlation):
    points = training(0).points
    rates = np.array([0.5, 1.0, 2.0])
    sloped = np.array([1, 4])
    matrix = RunCorrelations(points, sloped).matrix(correlation, rates)
    np.testing.assert_allclose(
        matrix[:14], with_observations(correlation, rates, points, points, sloped), atol=1e-12
    )
    ahead, behind = (
        with_observations(correlation, rates, points[4] + step * np.eye(3), points, sloped)
        for step in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(matrix[-3:], (ahead - behind) / 2e-5, atol=1e-3)


def test_the_surrogate_passes_through_the_runs_with_their_gradients(correlation, precision):
    points, values, gradients = data = training(5)
    process = GaussianProcess(data, correlation, None)
    fit = ProcessFit(InputScale(np.zeros(3, bool), np.zeros(3), np.ones(3)), 1.0, process)
    surrogate = Surrogate(fit, {"x": (3,)}, {})
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(surrogate)))({"x": points.astype(precision)})
    assert found.dtype == precision
    np.testing.assert_allclose(found, process.mean(points), atol=1e-5)
    np.testing.assert_allclose(found, values, atol=5e-3)
    np.testing.assert_allclose(slopes["x"][:5], gradients[:5], atol=5e-3)


@pytest.mark.parametrize("sloped", [0, 5])
def test_a_prediction_at_no_points_is_empty(correlation, sloped):
    """The learner asks for one when no probe is left."""
    scale = InputScale(np.array([False, True, False]), np.zeros(3), np.ones(3))
    process, rougher = (GaussianProcess(training(sloped), kind, None) for kind in (correlation, matern))
    mean, std = ProcessFit(scale, 1.0, process, rougher).predict(np.zeros((0, 3)))
    assert mean.shape == std.shape == (0,) and process.covariance(np.zeros((0, 3))).shape == (0, 0)
