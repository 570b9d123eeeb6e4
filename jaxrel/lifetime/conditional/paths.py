"""One replicate: nodes by randomised quasi-Monte Carlo, and at each a few paths of failures through life."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from jaxrel.core.sobol import sobol_words, uniform_of_word
from jaxrel.core.special import as_float, log1mexp, safe_log
from jaxrel.lifetime.conditional.nodes import Node, counts, node_capacity, node_load, split_node
from jaxrel.lifetime.conditional.proposal import Lessons, Proposal, draw_nodes, refit
from jaxrel.lifetime.history import IMPOSSIBLE, Model
from jaxrel.lifetime.pool import Integrals, log_sum
from jaxrel.lifetime.record import NEVER
from jaxrel.lifetime.weighted import integrate
from jaxrel.observations import Condition

NODES = 512


class Source(eqx.Module):
    """What single components do, given the shared normals. Lives of one class have one model and record."""

    class_of_life: Int[Array, " lives"]

    @abc.abstractmethod
    def __call__(
        self, key: Array, shared: Float[Array, "nodes shared"], campaigns: dict[str, Array]
    ) -> tuple[Float[Array, "nodes classes"], Float[Array, "nodes classes years"]]:
        """The log-likelihood of each class's record, and its chance, given that, to have failed by each age."""


class Replicate(NamedTuple):
    integrals: Integrals
    proposal: Proposal  # refitted
    settled: Array
    best_fit: Float[Array, " lives"]  # the largest log-likelihood of each life's record at any node
    undefined: Array


@jax.custom_jvp
def _score(cdf: Float[Array, "lives years"], age: Int[Array, "paths lives"]) -> Float[Array, " paths"]:
    """Zero, with the gradient of each path's log-probability."""
    return jnp.zeros(len(age))


@_score.defjvp
def _score_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (cdf, age), (change, _) = primals, tangents
    mass = jnp.diff(cdf, prepend=0, append=1)
    relative = jnp.diff(change, prepend=0, append=0) / jnp.where(mass > 0, mass, jnp.inf)
    return jnp.zeros(len(age)), relative[jnp.arange(len(cdf)), age - 1].sum(1)


def path_count(model: Model) -> int:
    """At each node. Where only the count matters, the paths of a node hardly differ."""
    budget = 1600 if counts(model.system) else 3000
    return int(np.clip(2 ** int(np.log2(budget / len(model.record.lives.start))), 8, 128))


def _draw_ages(cdf: Array, limit: Array, floor: Array, uniform: Array) -> Int[Array, "paths lives"]:
    """Ages at failure, one past the life for none, with an extra chance `floor` of failing by age `limit`."""
    lives, years = cdf.shape
    natural = _by_age(cdf, limit)
    tilted = natural + (1 - natural) * floor
    early = uniform < tilted
    late = natural + (1 - natural) * (uniform - tilted) / jnp.where(tilted < 1, 1 - tilted, 1)
    quantile = jnp.where(early, natural * uniform / jnp.where(tilted > 0, tilted, 1), late)
    flat, start = (
        jnp.pad(cdf, ((0, 0), (0, 1)), constant_values=2).ravel(),
        (years + 1) * np.arange(lives, dtype="int32"),
    )
    survived = jnp.zeros(uniform.shape, "int32")
    for bit in reversed(range(years.bit_length())):  # a binary search
        step = survived + (1 << bit)
        survived = jnp.where(flat[start + jnp.minimum(step - 1, years)] < quantile, step, survived)
    return jnp.where(early, jnp.minimum(survived, limit - 1), jnp.maximum(survived, limit)) + 1


def _by_age(
    cdf: Float[Array, "lives years"], age: Int[Array, "*times lives"]
) -> Float[Array, "*times lives"]:
    return jnp.where(age > 0, cdf[jnp.arange(len(cdf)), (age - 1).clip(0)], 0)


def _monitoring_terms(model: Model, node: Node, failure_age: Array) -> Array:
    """The log-likelihood of the methods that count failures, for one path."""
    total = as_float(0)
    for name in (name for name in model.record.rows if name not in model.local_methods):
        rows, method = model.record.rows[name], model.method(name)

        def term(year: Array, outcome: Array, method=method) -> Array:  # type: ignore[no-untyped-def]  # noqa: ANN001
            now = model.current_lives(year) if model.repaired else slice(None)
            failed = (failure_age <= year - model.record.lives.start)[now]
            return method.log_likelihood(Condition(as_float(failed), failed, {}), outcome)

        terms = jax.vmap(term)(rows.year, rows.outcome).clip(IMPOSSIBLE)
        total += jnp.where(rows.year == NEVER, 0, terms).sum()
    return total


def _at_node(
    model: Model, proposal: Proposal, u: Array, scenario: Array, log_density: Array, cdf: Array, shift: Array
) -> tuple[Array, Array, Array, Lessons]:
    """The paths' log-weights, chances to fail and ages at failure, and what they teach the proposal."""
    system, lives, node, paths = model.system, model.record.lives, split_node(model, u), path_count(model)
    fixed = jax.lax.stop_gradient(cdf)
    limit = (jnp.minimum(proposal.year[:, None], lives.end) - lives.start).clip(0)
    natural = _by_age(fixed, limit)
    floor = jnp.where(natural > 1e-30, proposal.floors(), 0)
    uniform = uniform_of_word(sobol_words(len(cdf), paths).T ^ shift)
    age = _draw_ages(fixed, limit[scenario], floor[scenario], uniform)

    lost = (age <= limit[:, None]).astype(jnp.float32)
    if_spared = jnp.log1p(-floor)
    if_lost = jnp.log1p(floor * (1 - natural) / natural.clip(1e-30))
    log_ratio = jnp.einsum("kpl,kl->pk", lost, (if_lost - if_spared).astype(jnp.float32), precision="highest") + if_spared.sum(1)
    log_weight = _score(cdf, age) - logsumexp(log_density + log_ratio, axis=1) - np.log(paths).item()

    ages = model.ages(jnp.arange(1, system.years + 1, dtype="int32"))
    state = jax.vmap(lambda age: model.lost_members(age, ages))(age)
    load = node_load(system, node)
    follow = lambda state: model.load_years(state, node_capacity(system, node, state), load)
    log_failure, terms = follow(state)
    if model.has_global_evidence:
        log_weight += terms.sum(1) + jax.vmap(lambda age: _monitoring_terms(model, node, age))(age)

    # The intact structure's chance needs no scenario, so the others aim at what damage adds to it.
    chance, base = (a[..., proposal.year - 1] for a in (log_failure, follow(jnp.zeros(state.shape[1:], bool))[0]))
    excess = jnp.where(chance > base, chance + log1mexp(base - chance), -jnp.inf).at[:, 0].set(0)
    aim = jax.lax.stop_gradient(log_weight[:, None] + excess)
    total = logsumexp(aim, axis=0)
    share = jnp.where(total > -jnp.inf, jnp.exp(aim - total), 0)
    return log_weight, log_failure, age, Lessons(total, jnp.einsum("pk,kpl->kl", share.astype(jnp.float32), lost), natural)


@eqx.filter_jit
def replicate(model: Model, source: Source, proposal: Proposal, key: Array, number: Array) -> Replicate:
    node_key, source_key, path_key = jax.random.split(jax.random.fold_in(key, number), 3)
    lives, years, classes = model.record.lives, model.system.years, source.class_of_life
    u, scenario, log_density = draw_nodes(proposal, node_key, NODES)
    nodes = jax.vmap(lambda u: split_node(model, u))(u)
    class_fit, class_cdf = source(source_key, nodes.shared, nodes.campaigns)
    undefined = jnp.isnan(class_fit[:, classes]).any() | jnp.isnan(class_cdf[:, :, -1][:, classes]).any()
    class_fit, class_cdf = class_fit.clip(IMPOSSIBLE), class_cdf.clip(0, 1)
    log_likelihood = class_fit[:, classes].sum(1) - np.log(NODES).item()

    def chunk(part: tuple[Array, ...]) -> tuple[Integrals, Lessons]:
        u, scenario, log_density, cdf, shift, log_likelihood = part
        log_weight, log_failure, age, lessons = jax.vmap(_at_node, (None, None, 0, 0, 0, 0, 0))(
            model, proposal, u, scenario, log_density, cdf[:, classes], shift
        )
        log_weight += log_likelihood[:, None]
        flat = lambda a: a.reshape(log_weight.size, -1)
        return integrate(model, log_weight.ravel(), flat(log_failure), as_float(flat(age)))[0], lessons

    shifts = jax.random.bits(path_key, (NODES, len(classes)), "uint32")
    size = int(np.clip(2 ** int(np.log2(2**22 / (path_count(model) * years * len(classes)) + 1)), 1, 32))
    parts = jax.tree.map(
        lambda a: a.reshape(-1, size, *a.shape[1:]),
        (u, scenario, log_density, class_cdf, shifts, log_likelihood),
    )
    integrals, lessons = jax.lax.map(jax.checkpoint(chunk), parts)
    integrals = jax.tree.map(log_sum, integrals)
    lessons = jax.tree.map(lambda a: a.reshape(NODES, *a.shape[2:]), lessons)
    aim = lessons.log_weight + jax.lax.stop_gradient(log_likelihood)[:, None]
    log_need = logsumexp(aim, axis=0) - integrals.annual[proposal.year - 1].at[0].set(integrals.evidence)

    if not model.has_global_evidence:  # then the evidence and the components need no paths
        log_weight = log_likelihood - logsumexp(log_density, axis=1)
        evidence = log_sum(log_weight)
        by_age = jnp.einsum("n,nct->ct", jnp.exp(log_weight - evidence), class_cdf, precision="highest")[
            classes
        ]
        integrals = jax.tree.map(lambda a: a + (evidence - integrals.evidence), integrals)
        integrals = integrals._replace(components=evidence + safe_log(model.by_component(by_age)))
        aim = aim.at[:, 0].set(log_weight)
    alike = (
        classes
        if counts(model.system) and model.system.structure.members is None
        else jnp.arange(len(classes))
    )
    lessons, log_need = jax.lax.stop_gradient(
        (lessons._replace(log_weight=aim), jnp.nan_to_num(log_need, nan=-99))
    )
    proposal, settled = refit(
        proposal, u, lessons, log_need, alike % len(lives.start), model.has_global_evidence
    )
    return Replicate(
        integrals, proposal, settled, class_fit.max(0)[classes], undefined | jnp.isnan(integrals.annual).any()
    )
