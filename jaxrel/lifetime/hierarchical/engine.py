"""The hierarchical engine's entry points."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxrel.core.noise import standard_normal
from jaxrel.core.status import Result
from jaxrel.lifetime import conditional
from jaxrel.lifetime.conditional.nodes import counts, split_node
from jaxrel.lifetime.conditional.paths import NODES
from jaxrel.lifetime.conditional.proposal import Proposal, draw_nodes
from jaxrel.lifetime.conditional.solve import checked_fit
from jaxrel.lifetime.hierarchical.integral import Integral
from jaxrel.lifetime.hierarchical.tasks import plan, sort_lives
from jaxrel.lifetime.history import Model, Sample
from jaxrel.lifetime.job import RUNS, Answer, Draws, Job
from jaxrel.lifetime.sampling.engine import explain
from jaxrel.lifetime.system import System, dimension
from jaxrel.observations import Observation

MAX_TASKS = 200
MAX_RANDOM = 16


def obstacle(system: System, observations: Sequence[Observation]) -> str | None:
    if reason := conditional.obstacle(system, observations):
        return reason
    if len(system.components.random) > MAX_RANDOM:
        return f"a component has {len(system.components.random)} random variables, and it takes {MAX_RANDOM}"
    if (tasks := sum(map(len, sort_lives(system, observations)))) > MAX_TASKS:
        return f"{tasks} components differ in their model or were measured, and it takes {MAX_TASKS}"
    return None


def drawback(system: System, observations: Sequence[Observation]) -> str | None:
    """Why sampling will be faster, if so."""
    if (tasks := sum(map(len, sort_lives(system, observations)))) > 48:
        return f"it would integrate {tasks} components one by one"
    if system.components.shared_count > 16:
        return f"it is slow with {system.components.shared_count} shared normals"
    return None


def integral(job: Job, model: Model) -> Integral:
    smooth, sharp, class_of_life = plan(job.system, job.observations, job.until)
    # A task's error is raised to the number of lives that share its points; those of separate tasks cancel.
    tasks = sort_lives(job.system, job.observations)[0]
    lives = max((sum(map(len, classes.values())) for _, classes in tasks), default=1)
    observed = max(
        (sum(len(v) for record, v in classes.items() if record) for _, classes in tasks), default=0
    )
    wanted = min(max(4096 // max(len(tasks), 1), 64 * lives, 128), 4096 if observed > 64 else 1024)
    return Integral(class_of_life, model.without_local_rows(), smooth, sharp, 1 << (wanted.bit_length() - 1))


def solve(job: Job) -> Answer:
    model = job.model()
    return conditional.solve(job, model, integral(job, model), lambda: explain(job))


def draw(job: Job, model: Model, samples: int) -> Draws:
    source = integral(job, model)
    last, code = checked_fit(job, model, source, lambda: explain(job))
    Result(code).checked(True)
    classes = np.asarray(source.class_of_life)
    rank = np.empty_like(classes)  # of each life in its class, so that each gets draws of its own
    rank[np.argsort(classes, kind="stable")] = np.concatenate([np.arange(n) for n in np.bincount(classes)])
    slots = rank + (rank.max() + 1) * np.arange(-(-samples // (RUNS * NODES)))[:, None]
    for key in jax.random.split(job.key, RUNS):
        yield _states(source, last.proposal, key, slots, int(slots.max()) + 1)


@eqx.filter_jit
def _states(
    source: Integral, proposal: Proposal, key: Array, slots: Array, most: int
) -> tuple[Sample, Array]:
    node_key, own_key, lasting_key = jax.random.split(key, 3)
    model, classes = source.model, source.class_of_life
    u, _, log_density = draw_nodes(proposal, node_key, NODES)
    nodes = jax.vmap(lambda u: split_node(model, u))(u)
    fit, own = source.draw(own_key, nodes.shared, nodes.campaigns, most)
    own = own[:, classes, slots].swapaxes(-1, -2).reshape(NODES * len(slots), -1, len(classes))
    nodes, log_weight = jax.tree.map(
        lambda a: jnp.repeat(a, len(slots), axis=0),
        (nodes, fit[:, classes].sum(1) - logsumexp(log_density, axis=1)),
    )
    # A node may hold one normal in place of all the structure's variables.
    size = dimension(model.system.structure.variables)
    structure = standard_normal(lasting_key, (len(own), size)) if counts(model.system) else nodes.structure
    sample = Sample(nodes.shared, own, jnp.concatenate([structure, nodes.load], axis=1), nodes.campaigns)
    return sample, log_weight + jax.vmap(lambda one: model.follow(one).log_likelihood)(sample)
