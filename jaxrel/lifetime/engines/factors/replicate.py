"""One replicate: nodes, the tables at them, and the structure's curves in all windows."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.core.kernel import BriefKernel, Kernel
from jaxrel.core.special import HUGE, SMALL, as_float, log1mexp, safe_log
from jaxrel.core.status import Status
from jaxrel.lifetime.engines.driver import Replicate, Run
from jaxrel.lifetime.engines.factors import nodes, series, stages
from jaxrel.lifetime.engines.factors.beliefs import infer, lost_parts
from jaxrel.lifetime.engines.factors.curves import ReplicateSetting, sample_curves
from jaxrel.lifetime.engines.factors.layout import Layout, Units
from jaxrel.lifetime.engines.factors.source import TableSource, time_invariant_dimension
from jaxrel.lifetime.engines.factors.stages import CrossEntropyStatistics, Stages
from jaxrel.lifetime.engines.factors.structure import SingleLosses
from jaxrel.lifetime.engines.factors.whole import sample_whole
from jaxrel.lifetime.engines.pool import Accuracy, Integrals
from jaxrel.lifetime.model.history import LifetimeModel
from jaxrel.lifetime.model.system import depends_on_count

LEAST_REPLICATES = 12  # before their spread is trusted
# Of the variance that the least number of replicates may leave. The paths' is reckoned as if they were
# independent, and is really about half of that; the tables have the rest.
_PATHS_SHARE = 1.1
_BATCHES_OF_ONE_REPLICATE = 128  # a replicate with more of them counts for more of the budget
_POSTERIOR_SHARE = 0.3  # of the nodes' aim goes to the last posterior, as much to all, the rest to failures
_SETTLED_SHARE = 1 / 8  # of the nodes, that must be effective under the posterior
_RARE = 0.5  # a chance to have failed, below which survival is taken as its complement


class PathSampling(NamedTuple):
    """What paths are made of, and the stages in which they are drawn."""

    units: Units
    stages: Stages


class FactorProblem(eqx.Module):
    """All that a replicate needs.

    Without `for_curves` the structure is a series system, which needs no paths. `for_whole` is there if the
    record has evidence of the whole structure.
    """

    model: LifetimeModel
    source: TableSource
    layout: Layout
    alone: SingleLosses
    for_curves: PathSampling | None
    for_whole: PathSampling | None
    accuracy: Accuracy
    differentiable: bool = eqx.field(static=True)


class Tuning(NamedTuple):
    """The proposals, as fitted to the replicates so far."""

    nodes: nodes.NodeProposal
    source: Any
    for_curves: stages.StageTuning | None
    for_whole: stages.StageTuning | None
    fitting: Array  # while it is true, each stage draws a single batch


class ReplicateStatistics(NamedTuple):
    """What a replicate shows, beside its integrals."""

    tuning: Tuning  # the nodes' and the source's, refitted
    for_curves: CrossEntropyStatistics | None
    for_whole: CrossEntropyStatistics | None
    alike: Array | None  # over stages and units, where equal units may share their tilt
    settled: Array
    best_fit: Float[Array, " lives"]
    log_whole: Float[Array, " years"]  # ln of the likelihood of the evidence of the whole structure


@BriefKernel
def first_tuning(problem: FactorProblem) -> Tuning:
    """Wide proposals, for the first replicate."""
    time_invariant = time_invariant_dimension(problem.model.system)
    for_curves, for_whole = (
        part and stages.first_tuning(part.stages, part.units, time_invariant)
        for part in (problem.for_curves, problem.for_whole)
    )
    source = problem.source
    return Tuning(
        nodes.first_proposal(source.dimension),
        source.first_tuning(),
        for_curves,
        for_whole,
        jnp.asarray(True),
    )


def retune(run: Run, new: Replicate) -> Tuning:
    """The proposals, refitted with what a `new` replicate showed."""
    old = run.tuning
    found = new.statistics
    return found.tuning._replace(
        for_curves=old.for_curves and stages.retune(old.for_curves, found.for_curves, found.alike),
        for_whole=old.for_whole and stages.retune(old.for_whole, found.for_whole, None),
        fitting=old.fitting,
    )


@Kernel
def replicate(problem: FactorProblem, key: Array, tuning: Tuning, number: Any) -> Replicate:
    """Draw nodes, tabulate the components there, apply Bayes's rule, and sum or sample the structure."""
    node_key, table_key, curves_key, whole_key = jax.random.split(jax.random.fold_in(key, number), 4)
    model = problem.model
    source = problem.source
    layout = problem.layout
    quadrature = nodes.draw_quadrature(source, tuning.nodes, node_key)
    tables = source.tabulate(table_key, quadrature.nodes, quadrature.grid, tuning.source)
    beliefs = infer(layout, quadrature, tables, repaired=model.repaired)
    allowed = jnp.where(
        tuning.fitting, jnp.inf, _PATHS_SHARE * LEAST_REPLICATES * problem.accuracy.target_cov**2
    )
    setting = ReplicateSetting(
        model, layout, beliefs, problem.alone, problem.accuracy, allowed, problem.differentiable
    )

    of_curves = of_whole = None
    if problem.for_curves is None:
        curves, failure_shares = series.curves(layout, beliefs, problem.alone.log_failure[-1])
        failure_shares *= (curves.cumulative >= problem.accuracy.log_negligible)[:, None]
    else:
        assert tuning.for_curves is not None
        curves, of_curves = sample_curves(setting, *problem.for_curves, tuning.for_curves, curves_key)
        failure_shares = of_curves.by_node * (of_curves.variance > 0)[:, None]

    count = len(model.system.components.names)
    posterior_shares = jnp.exp(beliefs.log_node)
    if problem.for_whole is None:
        log_whole = jnp.zeros(model.system.years)
        parts = safe_log(jnp.concatenate(lost_parts(layout, beliefs, len(model.system.member_components))))
    else:
        assert tuning.for_whole is not None
        (log_whole, parts), of_whole = sample_whole(setting, *problem.for_whole, tuning.for_whole, whole_key)
        posterior_shares = jnp.concatenate([posterior_shares, as_float(of_whole.by_node)])

    integrals = Integrals(
        log_whole, *curves._replace(standing=_standing(curves, log_whole)), parts[:count], parts[count:]
    )
    integrals = jax.tree.map(lambda log: log + beliefs.log_evidence[layout.window_of_year], integrals)
    undefined = jnp.isnan(beliefs.best_fit).any() | jnp.isnan(integrals.annual + integrals.evidence).any()

    aim = _node_aim(jnp.exp(beliefs.log_node[-1]), posterior_shares, as_float(failure_shares))
    refitted = tuning._replace(
        nodes=nodes.refit(tuning.nodes, quadrature.nodes, aim),
        source=source.retune(tuning.source, tables.statistics),
        for_curves=None,
        for_whole=None,
    )
    all_statistics = [found for found in (of_curves, of_whole) if found is not None]
    settled = _is_settled(jnp.exp(beliefs.log_node[-1]), all_statistics)
    found = ReplicateStatistics(
        refitted, of_curves, of_whole, _alike(problem), settled, beliefs.best_fit, log_whole
    )
    code = jnp.where(undefined, Status.UNDEFINED, Status.OK).astype("int32")
    batches = as_float(sum(found.batches.sum() for found in all_statistics))
    effort = jnp.maximum(1, batches / _BATCHES_OF_ONE_REPLICATE)
    return Replicate(integrals, code, effort, jax.lax.stop_gradient(found))


def _standing(curves: stages.Curves, log_whole: Array) -> Array:
    """ln of the chance to have survived until each year, times the likelihood.

    Paths lean towards failure, so while that is rare its complement is the better estimate.
    """
    both = jnp.stack([curves.cumulative, curves.first_failure]) - log_whole.clip(-HUGE)
    failed_before = jnp.exp(both[0]) - jnp.exp(both[1])
    rare = failed_before < _RARE
    return jnp.where(rare, log_whole + log1mexp(safe_log(jnp.where(rare, failed_before, 0))), curves.standing)


def _node_aim(last: Array, posteriors: Array, failures: Array) -> Float[Array, " nodes"]:
    """The weights to which the nodes' proposal is fitted: a blend of the posteriors and of the failures."""

    def mean(shares: Array) -> Array:
        return shares.sum(0) / shares.sum().clip(SMALL)

    aim = _POSTERIOR_SHARE * (last + mean(posteriors)) + (1 - 2 * _POSTERIOR_SHARE) * mean(failures)
    return jnp.nan_to_num(aim / aim.sum())


def _is_settled(posterior: Array, all_statistics: list[CrossEntropyStatistics]) -> Array:
    """Whether the posterior rests on a fair part of the nodes, and every needed tilt on enough paths."""
    settled = 1 / jnp.sum(posterior**2) >= _SETTLED_SHARE * len(posterior)
    for statistics in all_statistics:
        settled &= ~jnp.any((statistics.flattened > 0) & (statistics.variance > 0))
    return settled


def _alike(problem: FactorProblem) -> Array | None:
    """By stage and unit, the first unit with the same tables, if only the count of losses matters."""
    if problem.for_curves is None or not depends_on_count(problem.model.system):
        return None
    units, planned = problem.for_curves
    count = len(units.group)
    sums = len(units.sums.group)

    def first_alike(sum_of: Array) -> Array:
        return jax.ops.segment_min(jnp.arange(count, dtype="int32"), sum_of, sums)[sum_of]

    return jax.vmap(first_alike)(units.sums.sum_of[planned.window])
