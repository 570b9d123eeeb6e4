"""The hierarchical engine's entry points."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxrel.core.kernel import Kernel
from jaxrel.core.status import Result, Status
from jaxrel.lifetime.engines.factors import solve as factors
from jaxrel.lifetime.engines.factors import source
from jaxrel.lifetime.engines.factors.nodes import first_proposal
from jaxrel.lifetime.engines.factors.replicate import LEAST_REPLICATES
from jaxrel.lifetime.engines.hierarchical.nesting import campaign_shapes, choose_nesting
from jaxrel.lifetime.engines.hierarchical.plan import HistogramPlan, make_plan
from jaxrel.lifetime.engines.hierarchical.source import histogram_source
from jaxrel.lifetime.engines.hierarchical.states import Lookup, Observed, draw_states
from jaxrel.lifetime.engines.job import RUNS, Answer, Draws, Job
from jaxrel.lifetime.model.grouping import chains
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.record import Window
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation

MAX_RANDOM = 16
MAX_ENTRIES = 2**28  # of the tables of one replicate: 1 GB, and a few times that while they are combined
_NODES_FOR_STATES = 128  # states of one node are alike in their outer factors, so they need more nodes
_FITS_FOR_STATES = 4  # runs that only fit the nodes' proposal
_TABLE_ENTRIES_PER_EVALUATION = 4  # what one evaluation of a law costs, in entries of a table
# An answer takes about so many times the least replicates. Nodes of many normals cover their space less
# evenly, and call for more.
_TYPICAL_REPLICATES = 1.5
_REPLICATES_PER_NORMAL = 0.25


def obstacle(system: System, observations: Sequence[Observation], windows: Sequence[Window]) -> str | None:
    """Why the engine cannot take this model, if so."""
    if reason := source.obstacle(system, observations):
        return reason
    if (random := len(system.components.random)) > MAX_RANDOM:
        return f"a component has {random} random variables, and it takes {MAX_RANDOM}"
    nesting = choose_nesting(system, observations)
    if nesting.dimension > source.MAX_DIMENSION:
        return (
            f"{nesting.dimension} normals are common to components, beside those of one variable's groups, "
            f"and it takes {source.MAX_DIMENSION}"
        )
    rows = make_plan(system, observations, windows, nesting).rows
    if (entries := rows * nesting.nodes * nesting.points * system.years) > MAX_ENTRIES:
        return f"its tables would have {entries:,} entries, and it takes {MAX_ENTRIES:,}"
    return None


def cost(system: System, observations: Sequence[Observation], windows: Sequence[Window]) -> float:
    """About how many evaluations of the law an answer is worth."""
    nesting = choose_nesting(system, observations)
    plan = make_plan(system, observations, windows, nesting)
    entries = plan.rows * nesting.nodes * nesting.points * system.years
    replicates = LEAST_REPLICATES * (_TYPICAL_REPLICATES + _REPLICATES_PER_NORMAL * nesting.dimension)
    return replicates * (plan.law_evaluations(nesting.histograms) + entries / _TABLE_ENTRIES_PER_EVALUATION)


def solve(job: Job) -> Answer:
    """The curves of all the job's windows, in one pass."""
    model = job.model()
    nesting = choose_nesting(job.system, job.observations)
    plan = make_plan(job.system, job.observations, job.windows, nesting)
    tables = histogram_source(model, nesting, plan, campaign_shapes(job.system, job.observations), job.key)
    return factors.solve(job, model, tables, plan.assignment, job.explain)


def draw(job: Job, model: LifetimeModel, samples: int) -> Draws:
    """At least so many posterior `samples`, in independent runs, picked from the points of the histograms."""
    if not any(row.component is not None and row.result != "repaired" for row in job.observations):
        for key in jax.random.split(job.key, RUNS):
            sample = model.prior(key, -(-samples // RUNS))
            yield sample, _of_whole_structure(model, sample)
        return
    nesting = choose_nesting(job.system, job.observations)
    nesting = nesting._replace(
        nodes=max(nesting.nodes, _NODES_FOR_STATES if nesting.dimension else RUNS), along_axis_only=False
    )
    plan = make_plan(job.system, job.observations, job.windows, nesting, reused=False)
    tables = histogram_source(model, nesting, plan, campaign_shapes(job.system, job.observations), job.key)
    lookup = _lookup(job, plan)
    proposal = first_proposal(nesting.dimension)
    count = -(-samples // (RUNS * nesting.nodes))
    for number, key in enumerate(jax.random.split(job.key, _FITS_FOR_STATES + RUNS)):
        drawn = draw_states(tables, lookup, proposal, key, count, job.favours_failure)
        proposal = drawn.proposal
        if number == _FITS_FOR_STATES - 1:
            log_weight = np.asarray(drawn.log_weight)
            Result(np.asarray(Status.UNDEFINED * np.isnan(log_weight).any())).checked(True)  # type: ignore[arg-type]
            code = factors.check_record(
                job, model, drawn.best_fit, log_weight.max() < factors.LOG_NO_EVIDENCE, job.explain
            )
            Result(code).checked(True)  # type: ignore[arg-type]
        elif number >= _FITS_FOR_STATES:
            yield drawn.sample, drawn.log_weight + _of_whole_structure(model, drawn.sample)


def _lookup(job: Job, plan: HistogramPlan) -> Lookup:
    """Where each observed life finds its posterior among the histograms."""
    linked = chains(job.system, job.observations)[1]
    pairs = [(life, chain.lives[0]) for chain in linked if chain.findings for life in chain.lives]
    life, first = np.array(pairs, "int32").T
    histogram, reader, place = plan.reading[:, life]
    pooled = 0 if plan.pooled is None else len(plan.pooled[0].component)
    # A life that begins after the last year reads no histogram of its chain, and keeps its prior.
    in_chain = histogram == plan.reading[0, first]
    observed = [
        Observed(life[chosen], first[chosen], histogram[chosen] - start, reader[chosen], place[chosen])
        for part, chosen, start in (
            (plan.pooled, in_chain & (histogram < pooled), 0),
            (plan.individual, in_chain & (histogram >= pooled), pooled),
        )
        if part is not None
    ]
    return jax.device_put(Lookup(plan.assignment.row[-1], plan.assignment.group, observed))


@Kernel
def _of_whole_structure(model: LifetimeModel, sample: Sample) -> Array:
    """The log-likelihood of the evidence that is not of single components."""
    return jax.vmap(lambda one: model.follow(one).log_likelihood)(sample)
