"""Monte Carlo and FORM on the portal frame of Straub and Der Kiureghian (2010)."""

import contextlib
import functools
import io

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from benchmarks.common import seconds
from benchmarks.headline.bare import bare_seconds
from benchmarks.headline.row import Row, timed
from tests.peers import openturns_search

SAMPLES, FRAMES, PEER_FRAMES = 2 * 10**7, 10_000, 20
PEER_SAMPLES = 2 * 10**6
BLOCKS = 100, 1000, 10_000, 100_000  # tried for OpenTURNS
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
    return seconds(peer.run)[0] / PEER_SAMPLES, peer.getResult().getProbabilityEstimate()


def monte_carlo():
    x = variables()
    run = lambda samples: timed(
        lambda seed: rel.monte_carlo(margin, x, key=jax.random.key(seed), samples=samples), 3
    )
    (compiling, time, result), tenth = run(SAMPLES), run(SAMPLES // 10)[1]
    peer_each, peer_estimate = min(map(openturns_monte_carlo, BLOCKS))
    each = time / SAMPLES
    accuracy = f"p = {result.probability:.4f}; {peer_estimate:.4f}"
    bare = bare_seconds(lambda u: margin(x.from_normal(u)), x.dimension, SAMPLES // 4) * 4 / SAMPLES
    times = f"{each * 1e9:.0f} ns; {peer_each * 1e9:.0f} ns a sample"
    yield Row(
        "Monte Carlo, portal frame",
        "OpenTURNS",
        peer_each / each,
        False,
        times,
        accuracy,
        compiling,
        f"{bare * 1e9:.0f} ns",
    )
    yield Row(
        "the same, 2e7 samples",
        "2e6 samples",
        time / tenth,
        True,
        f"{time:.2f} s; {tenth:.2f} s",
        "as above",
        compiling,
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
    for variable in (
        *(pystra.Normal(f"z{j}", 0, 1) for j in range(5)),
        pystra.Gumbel("h", 50, 20),
        pystra.Gamma("v", 60, 12),
    ):
        model.addVariable(variable)
    analysis = pystra.Form(stochastic_model=model, limit_state=pystra.LimitState(g))

    def solve():
        with contextlib.redirect_stdout(io.StringIO()):
            analysis.run()
        return float(np.squeeze(analysis.getBeta()))

    return solve


def form():
    """Frames that differ in strength: FORM for each of the three mechanisms, and the least index.

    The peers' time to build each problem is not counted.
    """
    x, strengths = variables(), np.random.default_rng(0).uniform(0.9, 1.4, FRAMES)
    one = lambda factors, strength: rel.form(lambda v: mechanism(v, factors, strength), x)
    beta = lambda strength: jnp.stack([one(factors, strength).beta for factors in MECHANISMS]).min()
    compiling, time, betas = timed(lambda _: rel.sweep(beta, strengths))
    assert np.isfinite(betas).all()
    steps = float(sum(one(factors, 1.15).evaluations for factors in MECHANISMS))
    bare = (
        bare_seconds(
            lambda u: jax.grad(lambda u: mechanism(x.from_normal(u), MECHANISMS[2]))(u).sum(),
            x.dimension,
            10**6,
        )
        / 10**6
        * steps
    )
    for name, peer in (("OpenTURNS", openturns_form), ("Pystra", pystra_form)):
        solvers = [[peer(strength, row) for row in MECHANISMS] for strength in strengths[:PEER_FRAMES]]
        peer_time, found = seconds(
            lambda solvers=solvers: [min(solve() for solve in frame) for frame in solvers]
        )
        each, peer_each, gap = (
            time / FRAMES,
            peer_time / PEER_FRAMES,
            np.max(np.abs(betas[:PEER_FRAMES] - np.array(found))),
        )
        times, accuracy = (
            f"{each * 1e6:.1f} \u00b5s; {peer_each * 1e3:.1f} ms a frame",
            f"beta differs by {gap:.0e}",
        )
        yield Row(
            "FORM, 10,000 portal frames",
            name,
            peer_each / each,
            False,
            times,
            accuracy,
            compiling,
            f"{bare * 1e6:.1f} \u00b5s",
        )
        whole, peer_whole = compiling + time, peer_each * FRAMES
        times = f"{whole:.1f} s; {peer_whole:.0f} s"
        yield Row("the same, with our compilation", name, peer_whole / whole, False, times, "as above", 0)
