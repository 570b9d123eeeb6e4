"""The hierarchical engine's entry points."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.arrays import Uniforms, run
from jaxrel.core.kernel import Kernel
from jaxrel.core.status import Result
from jaxrel.lifetime.engines.hierarchical.nesting import choose_nesting
from jaxrel.lifetime.engines.hierarchical.source import histogram_source
from jaxrel.lifetime.engines.hierarchical.states import draw_states
from jaxrel.lifetime.engines.job import RUNS, Answer, Draws, Job
from jaxrel.lifetime.engines.stages import solve as stages, source
from jaxrel.lifetime.engines.stages.cells import draw_cells
from jaxrel.lifetime.engines.stages.effort import first_effort
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.members import why_coupled
from jaxrel.lifetime.model.pooling import pooled
from jaxrel.lifetime.model.record import Window
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation

MAX_RANDOM = 16
MAX_ENTRIES = 2**28  # of the tables of one replicate: 1 GB, and a few times that while they are combined
_NODES_FOR_STATES = 64  # states of one node are alike in their outer factors, so they need more nodes
_EVALUATIONS_OF_A_KIND = 2**15  # of the law, for each node of a replicate


def obstacle(system: System, observations: Sequence[Observation], windows: Sequence[Window]) -> str | None:
    """Why the engine cannot take this model, if so."""
    if reason := source.obstacle(system, observations) or why_coupled(system, observations):
        return reason
    if (random := len(system.components.random)) > MAX_RANDOM:
        return f"a component has {random} random variables, and it takes {MAX_RANDOM}"
    nesting = choose_nesting(pooled(system, observations), observations)
    if nesting.dimension > source.MAX_DIMENSION:
        return (
            f"{nesting.dimension} normals are common to components, beside those of one variable's groups, "
            f"and it takes {source.MAX_DIMENSION}"
        )
    # Each component has a row, and at most one more for each year in which it was inspected.
    rows = len(system.components.names) + len({(row.component, row.year) for row in observations})
    effort = first_effort(nesting.nodes, nesting.speed)
    if (entries := rows * effort.nodes * effort.points * system.years) > MAX_ENTRIES:
        return f"its tables would have {entries:,} entries, and it takes {MAX_ENTRIES:,}"
    return None


def cost(system: System, observations: Sequence[Observation], windows: Sequence[Window]) -> float:
    """About how many evaluations of the law an answer is worth."""
    nesting = choose_nesting(pooled(system, observations), observations)
    return _EVALUATIONS_OF_A_KIND * nesting.nodes * (int(nesting.kind.max()) + 1)


def solve(job: Job) -> Answer:
    """The curves of all the job's windows."""
    system = pooled(job.system, job.observations)
    nesting = choose_nesting(system, job.observations)
    return stages.solve(job, partial(histogram_source, system, job.observations, nesting=nesting))


def draw(job: Job, model: LifetimeModel, samples: int) -> Draws:
    """At least so many posterior `samples`, in independent runs, picked from the points of the histograms."""
    keys = jax.random.split(job.key, RUNS)
    if not any(row.component is not None and row.result != "repaired" for row in job.observations):
        for key in keys:
            sample = model.prior(key, -(-samples // RUNS))
            yield sample, jnp.asarray(_of_whole_structure(model, sample), float)
        return
    system = pooled(job.system, job.observations)  # the same normals give the same damage
    nesting = choose_nesting(system, job.observations)
    wanted = min(2 * nesting.nodes, _NODES_FOR_STATES) if job.favours_failure else _NODES_FOR_STATES
    nodes = max(nesting.nodes, wanted) if nesting.dimension else 1
    nesting = nesting._replace(nodes=nodes, dilution=np.inf)
    tables, assignment = histogram_source(system, job.observations, job.windows, nesting)
    tuning, effort, code = run(stages.fit_cells, job, tables, assignment)
    Result(code).checked(True)  # type: ignore[arg-type]

    count = nodes * -(-samples // (RUNS * nodes))
    group = nesting.group[np.asarray(model.record.lives.component)]
    factors = tables.basis.shape[1] - 1
    uniforms = Uniforms(job.key, 0)
    for key in keys:
        prior = model.prior(key, count)
        residuals = np.array(prior.residuals)
        cells = draw_cells(tuning.span, nodes, effort.points, uniforms)
        states = partial(draw_states, favours_failure=job.favours_failure)
        inner, log_weight = run(states, tables, assignment, group, cells, tuning.source, residuals, uniforms)
        node = cells.nodes.repeat(count // nodes, 0)
        common = node[:, :factors] @ tables.basis[:, 1:].T
        if nesting.inner:
            common[:, nesting.inner] = inner
        else:
            common += inner * tables.basis[:, 0]
        shapes = {name: prior.campaigns[name].shape for name, _ in model.record.campaigns}
        parts = np.split(
            node[:, factors:], np.cumsum([np.prod(shape[1:]) for shape in shapes.values()], dtype=int), 1
        )
        campaigns = {
            name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), parts, strict=False)
        }
        normals = common, residuals, prior.time_invariant, campaigns
        sample = Sample(*jax.tree.map(partial(jnp.asarray, dtype=float), normals))
        yield sample, jnp.asarray(log_weight + np.asarray(_of_whole_structure(model, sample)), float)


def _of_whole_structure(model: LifetimeModel, sample: Sample) -> Any:
    """The log-likelihood of the evidence that is not of single components."""
    return _followed(model, sample) if model.has_global_evidence else np.zeros(len(sample.common))


@Kernel
def _followed(model: LifetimeModel, sample: Sample) -> Array:
    return jax.vmap(lambda one: model.follow(one).log_likelihood)(sample)
