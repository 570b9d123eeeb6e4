import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from scipy import stats

from jaxrel.core import special
from jaxrel.core.roots import bisect

U = np.array([-100, -37, -35, -13, -11, -9, -5, -1, 0, 0.5, 3, 5, 6, 8, 12])


def tolerance(precision):
    return {"float32": 3e-5, "float64": 1e-12}[precision]


def log_cdf(u):
    return float(mpmath.log(mpmath.ncdf(u)) if u < 0 else mpmath.log1p(-mpmath.ncdf(-u)))


def test_log_normal_cdf_keeps_its_digits_in_both_tails(precision):
    got = jax.jit(special.log_normal_cdf)(special.as_float(U))
    np.testing.assert_allclose(got, [log_cdf(u) for u in U], rtol=tolerance(precision))


def test_normal_quantile_inverts_it(precision):
    got = jax.jit(special.normal_quantile)(special.as_float([*map(log_cdf, U), -np.inf, 0]))
    np.testing.assert_allclose(got, [*U, -np.inf, np.inf], rtol=tolerance(precision), atol=1e-7)


def test_their_slopes():
    ratio = np.exp(stats.norm.logpdf(U) - stats.norm.logcdf(U))
    slope = lambda f, x: jax.jit(jax.vmap(jax.grad(f)))(x)
    np.testing.assert_allclose(slope(special.log_normal_cdf, U), ratio, rtol=1e-9)
    np.testing.assert_allclose(slope(special.normal_quantile, stats.norm.logcdf(U)), 1 / ratio, rtol=1e-8)


def test_log1mexp(precision):
    x = [-1e-30, -1e-6, -0.5, -1, -50]
    exact = [float(mpmath.log(-mpmath.expm1(v)) if v > -1 else mpmath.log1p(-mpmath.exp(v))) for v in x]
    np.testing.assert_allclose(special.log1mexp(special.as_float(x)), exact, rtol=tolerance(precision))


def test_student_quantile():
    degrees = np.array([3, 5, 10, 100])
    np.testing.assert_allclose(special.student_95(degrees), stats.t.ppf(0.975, degrees), rtol=3e-3)


def test_bisection_and_its_implicit_gradient():
    root = lambda a: bisect(lambda x: x**3 - a, jnp.zeros(()), jnp.full((), 10.0))
    np.testing.assert_allclose(jax.value_and_grad(root)(8.0), [2, 1 / 12], rtol=1e-12)
