"""The forward and backward passes against pyAgrum, on the same network of one hotspot.

The network has 100 steps, 80 states of the depth, 30 of the stress scale, and an inspection every 10 steps.
pyAgrum gets it with the annual stress summed out, which is its cheapest form. Building is not timed.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pyagrum as gum

import jaxrel as rel
from benchmarks.common import print_table, seconds
from jaxrel.lifetime.engines.dbn.grid import Resolution
from jaxrel.lifetime.engines.dbn.life import LifeClass
from jaxrel.lifetime.engines.dbn.messages import forward_backward, transition_matrix
from jaxrel.lifetime.engines.dbn.process import discretise, roles
from jaxrel.lifetime.engines.dbn.tables import classes
from jaxrel.lifetime.model.checks import checked_observations

YEARS, DEPTHS, SCALES = 100, 80, 30
INSPECTED = range(10, YEARS + 1, 10)
NORMALS = np.linspace(-5, 5, SCALES)
PRIOR = np.exp(-(NORMALS**2) / 2) / np.exp(-(NORMALS**2) / 2).sum()


def chains():
    variables = {
        "initial_depth": rel.Exponential(mean=1),
        "stress_scale": rel.Lognormal(mean=1.6, std=0.22),
        "annual_stress_cov": 0.2,
        "stress_shape": 0.8,
        "exponent": 3.5,
        "log_c": -27.53,
        "cycles_per_year": 5e6,
        "critical_depth": 50,
    }
    methods = {"visual": rel.Detection(rel.ExponentialCurve(scale=10))}
    components = rel.Components(1, rel.ParisProcess(), variables)
    system = rel.System(components, lambda lost: 1.0 - lost.sum(), years=YEARS, methods=methods)
    lives = classes(
        system, checked_observations(system, [(t, 1, "visual", "none") for t in INSPECTED]), YEARS
    )[0]
    role, sizes = roles(lives), Resolution(SCALES, DEPTHS, 24, 1, 8.0, 0.0)

    def one(normal):
        life = LifeClass(lives, 0, jax.tree.map(lambda a: a[0], lives.inspections))
        return discretise(life, life.moved(life.medians, role.time_invariant[0], normal), role, sizes)

    return jax.jit(jax.vmap(one))(NORMALS)


@jax.jit
def ours(chains):
    """Every step's distribution of the depth state, filtered and smoothed."""
    log_likelihood, filtered, smoothed = (a[..., 0] for a in jax.lax.map(forward_backward, chains))
    weight = jax.nn.softmax(jnp.log(PRIOR)[:, None] + log_likelihood, axis=0)
    return jnp.einsum("kt,kts->ts", weight, filtered), jnp.einsum("k,kts->ts", weight[:, -1], smoothed)


def network(chains):
    first = jax.tree.map(lambda a: a[:, 0], chains.move)
    transition = np.array(jax.vmap(transition_matrix)(chains.chance[:, 0, 0], first)).swapaxes(1, 2)
    net = gum.BayesNet()

    def add(name, parents, table):
        net.add(gum.RangeVariable(name, "", 0, table.shape[-1] - 1))
        for parent in reversed(parents):
            net.addArc(parent, name)
        net.cpt(name)[:] = np.ascontiguousarray(table)

    add("scale", [], PRIOR)
    add("depth0", ["scale"], np.array(chains.start[..., 0]))
    for t in range(1, YEARS + 1):
        add(f"depth{t}", ["scale", f"depth{t - 1}"], transition)
    for t in INSPECTED:
        missed = np.exp(np.array(chains.log_emission[:, t - 1, 0]))
        add(f"found{t}", ["scale", f"depth{t}"], np.stack([missed, 1 - missed], -1))
    return net


def their_smoother(net):
    inference = gum.LazyPropagation(net)
    inference.setEvidence({f"found{t}": 0 for t in INSPECTED})
    return np.array([inference.posterior(f"depth{t}").toarray() for t in range(1, YEARS + 1)])


def their_filter(net):
    inference, beliefs = gum.LazyPropagation(net), []
    for t in range(1, YEARS + 1):
        if t in INSPECTED:
            inference.addEvidence(f"found{t}", 0)
        beliefs.append(inference.posterior(f"depth{t}").toarray())
    return np.array(beliefs)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = jax.block_until_ready(chains())
    net, (cold, _) = network(tables), seconds(lambda: ours(tables))
    runs = [seconds(lambda: ours(tables)) for _ in range(9)]
    both, rows = np.median([taken for taken, _ in runs]), []
    for name, theirs, mine in zip(
        ("filter", "smoother"), (their_filter, their_smoother), runs[0][1], strict=True
    ):
        start = time.perf_counter()
        answer = theirs(net)
        taken = time.perf_counter() - start
        rows.append(
            [name, f"{taken:.2f}", f"{both:.4f}", f"{taken / both:.0f}", f"{np.abs(answer - mine).max():.0e}"]
        )
    print_table(["pass", "pyAgrum, s", "jaxrel, both passes, s", "ratio", "largest difference"], rows)
    print(f"compilation {cold - both:.1f} s")
