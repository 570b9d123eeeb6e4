"""Monte Carlo and FORM on the portal frame of Straub and Der Kiureghian (2010)."""

import contextlib
import functools
import io

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxrel as rel
from benchmarks.common import processor_seconds
from benchmarks.headline.row import Row, timed
from tests.peers import openturns_search

SAMPLES, FRAMES, PEER_FRAMES = 10**7, 10_000, 20
PEER_SAMPLES = 10**6
BLOCKS = 100, 1000, 10_000, 100_000  # tried for OpenTURNS and NumPy
LOG_STD = np.log1p(0.2**2) ** 0.5
LOG_MEAN, MIXING = np.log(150) - LOG_STD**2 / 2, np.linalg.cholesky(0.3 + 0.7 * np.eye(5))


# Each mechanism's factors on the five plastic moments, the horizontal load and the vertical one.
MECHANISMS = np.array([[1, 1, 0, 1, 1, -5, 0], [0, 1, 2, 1, 0, 0, -5], [1, 0, 2, 2, 1, -5, -5]])


def variables():
    given = {
        "r": rel.Lognormal(mean=np.full(5, 150), cov=0.2),
        "h": rel.Gumbel(mean=50, cov=0.4),
        "v": rel.Gamma(mean=60, cov=0.2),
    }
    return rel.RandomVector(given, normal_correlation={"r": 0.3})


def mechanism(v, factors, strength=1.0):
    values = *(strength * v["r"][i] for i in range(5)), v["h"], v["v"]
    return sum(int(factor) * value for factor, value in zip(factors, values, strict=True) if factor)


def margin(v):
    return functools.reduce(jnp.minimum, (mechanism(v, factors) for factors in MECHANISMS))


@functools.cache
def openturns_model(factors=None):
    """Its fastest form: a symbolic function of independent variables, parsed once for all frames."""
    import openturns as ot

    total = lambda factors, terms: " + ".join(
        f"({c}) * {term}" for c, term in zip(factors, terms, strict=True) if c
    )
    normals = [f"z{j}" for j in range(5)]
    moments = [f"s * exp({LOG_MEAN} + {total(LOG_STD * row, normals)})" for row in MIXING]
    if factors is None:
        margins = ", ".join(total(row, ["r0", "r1", "r2", "r3", "r4", "h", "v"]) for row in MECHANISMS)
        formula = (
            "".join(f"var r{i} := {moment}; " for i, moment in enumerate(moments)) + f"g := min({margins});"
        )
        g = ot.SymbolicFunction([*normals, "h", "v", "s"], ["g"], formula)
    else:  # one expression, which it differentiates exactly
        g = ot.SymbolicFunction([*normals, "h", "v", "s"], [total(factors, [*moments, "h", "v"])])
    law = ot.JointDistribution(
        [*[ot.Normal()] * 5, ot.GumbelMuSigma(50, 20).getDistribution(), ot.Gamma(25, 25 / 60)]
    )
    return g, law


def openturns_event():
    import openturns as ot

    g, law = openturns_model()
    margin = ot.ParametricFunction(g, [law.getDimension()], [1.0])
    return ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(law)), ot.LessOrEqual(), 0.0)


def openturns_monte_carlo(block):
    """The seconds for a sample, in blocks of this size, and the estimate."""
    import openturns as ot

    peer = ot.ProbabilitySimulationAlgorithm(openturns_event(), ot.MonteCarloExperiment())
    peer.setBlockSize(block)
    peer.setMaximumOuterSampling(PEER_SAMPLES // block)
    peer.setMaximumCoefficientOfVariation(0)
    return processor_seconds(peer.run)[0] / PEER_SAMPLES, peer.getResult().getProbabilityEstimate()


def numpy_monte_carlo(block):
    """The same by hand, with NumPy's own generators for the marginals, which need no quantiles."""
    random, scale = np.random.default_rng(0), 20 * 6**0.5 / np.pi

    def share_failed():
        moments = np.exp(LOG_MEAN + LOG_STD * MIXING @ random.standard_normal((5, block)))
        loads = random.gumbel(50 - np.euler_gamma * scale, scale, block), random.gamma(25, 2.4, block)
        return np.mean((MECHANISMS @ np.vstack([moments, *loads])).min(0) <= 0)

    time, estimate = processor_seconds(
        lambda: np.mean([share_failed() for _ in range(PEER_SAMPLES // block)])
    )
    return time / PEER_SAMPLES, estimate


def monte_carlo():
    x = variables()
    first, time, result = timed(
        lambda seed: rel.monte_carlo(margin, x, key=jax.random.key(seed), samples=SAMPLES)
    )
    for name, peer in ("OpenTURNS", openturns_monte_carlo), ("NumPy by hand", numpy_monte_carlo):
        each, estimate = min(map(peer, BLOCKS))
        accuracy = f"p = {result.probability:.4f}; {estimate:.4f}"
        yield Row.of_times(
            "Monte Carlo, portal frame, a sample", name, time / SAMPLES, each, accuracy, first - time
        )


def openturns_form(strength, factors):
    import openturns as ot

    g, law = openturns_model(tuple(factors))
    search = openturns_search(ot.ParametricFunction(g, [law.getDimension()], [strength]), law)
    search(0.0)  # its parser compiles on first use
    return lambda: search(0.0)


def pystra_form(strength, factors):
    import pystra

    def g(h, v, **z):
        moments = strength * np.exp(LOG_MEAN + LOG_STD * MIXING @ np.array([z[f"z{j}"] for j in range(5)]))
        return factors @ np.array([*moments, h, v])

    model = pystra.StochasticModel()
    first_version = pystra.__version__.startswith("1.")  # the last for Python 3.11
    for variable in (
        *(pystra.Normal(f"z{j}", 0, 1) for j in range(5)),
        pystra.Gumbel("h", 50, 20),
        pystra.Gamma("v", 60, 12),
    ):
        (model.addVariable if first_version else model.add_variable)(variable)
    if not first_version:
        analysis = pystra.FORM(model, pystra.LimitState(g))
        return lambda: float(analysis.run().beta)
    analysis = pystra.Form(stochastic_model=model, limit_state=pystra.LimitState(g))

    def solve():
        with contextlib.redirect_stdout(io.StringIO()):
            analysis.run()
        return float(np.squeeze(analysis.getBeta()))

    return solve


def numpy_form(strengths, factors):
    """The iteration of Hasofer, Lind, Rackwitz and Fiessler on all frames at once. Gradients are by hand."""
    scale = 20 * 6**0.5 / np.pi
    u = np.zeros((7, len(strengths)))
    while True:
        moments = factors[:5, None] * strengths * np.exp(LOG_MEAN + LOG_STD * MIXING @ u[:5])
        value, gradient = moments.sum(0), np.zeros_like(u)
        gradient[:5] = LOG_STD * MIXING.T @ moments
        density = np.exp(-(u[5:] ** 2) / 2) / (2 * np.pi) ** 0.5
        if factors[5]:
            log_cdf = special.log_ndtr(u[5])
            value += factors[5] * (50 - scale * (np.euler_gamma + np.log(-log_cdf)))
            gradient[5] = -factors[5] * scale * density[0] / (log_cdf * np.exp(log_cdf))
        if factors[6]:
            unit = special.gammainccinv(25, special.ndtr(-u[6]))
            value += factors[6] * 2.4 * unit
            gradient[6] = (
                factors[6] * 2.4 * density[1] * np.exp(unit - 24 * np.log(unit) + special.gammaln(25))
            )
        old, u = u, gradient * (np.sum(gradient * u, 0) - value) / np.sum(gradient**2, 0)
        if np.abs(u - old).max() < 1e-4:  # beta is then as accurate as ours
            return np.sqrt(np.sum(u**2, 0))


def form():
    """Frames that differ in strength: FORM for each of the three mechanisms, and the least index.

    The peers' time to build each problem is not counted.
    """
    x, strengths = variables(), np.random.default_rng(0).uniform(0.9, 1.4, FRAMES)
    one = lambda factors, strength: rel.form(lambda v: mechanism(v, factors, strength), x)
    beta = lambda strength: jnp.stack([one(factors, strength).beta for factors in MECHANISMS]).min()
    first, time, betas = timed(lambda _: rel.sweep(beta, strengths))
    assert np.isfinite(betas).all()

    def row(name, solve):
        peer_time, found = processor_seconds(solve)
        accuracy = f"beta differs by {np.abs(betas[: len(found)] - np.array(found)).max():.0e}"
        work = "FORM, 10,000 portal frames, a frame"
        return Row.of_times(work, name, time / FRAMES, peer_time / len(found), accuracy, first)

    for name, peer in ("OpenTURNS", openturns_form), ("Pystra", pystra_form):
        solvers = [
            [peer(strength, factors) for factors in MECHANISMS] for strength in strengths[:PEER_FRAMES]
        ]
        yield row(name, lambda solvers=solvers: [min(solve() for solve in frame) for frame in solvers])
    yield row(
        "NumPy by hand", lambda: np.min([numpy_form(strengths, factors) for factors in MECHANISMS], axis=0)
    )
