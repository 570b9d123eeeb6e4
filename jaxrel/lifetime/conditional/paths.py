"""One replicate: nodes by randomised quasi-Monte Carlo, and at each a few paths of failures through life."""

import abc
import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float, Int

from jaxrel.core.sobol import sobol_words, uniform_of_word
from jaxrel.core.special import as_float, log1mexp, safe_log
from jaxrel.core.trees import apart
from jaxrel.lifetime.conditional.nodes import counts, node_capacity, node_load, split_node
from jaxrel.lifetime.conditional.proposal import Lessons, Proposal, draw_nodes, refit
from jaxrel.lifetime.conditional.twins import Gaps, log_correction, merge, pair_sum
from jaxrel.lifetime.history import IMPOSSIBLE, Model
from jaxrel.lifetime.pool import Integrals, log_sum
from jaxrel.lifetime.record import NEVER
from jaxrel.lifetime.weighted import integrate
from jaxrel.observations import Condition, Outcome

NODES = 256


class Source(eqx.Module):
    """What single components do, given the shared normals. Lives of one class have one model and record."""

    class_of_life: Int[Array, " lives"]

    @property
    def noisy(self) -> Bool[Array, " classes"] | None:
        """The classes whose tables have random errors, fresh at each node, that lives share."""
        return None

    @abc.abstractmethod
    def __call__(
        self, key: Array, shared: Float[Array, "nodes shared"], campaigns: dict[str, Array]
    ) -> tuple[Float[Array, "nodes classes"], Float[Array, "nodes classes years"]]:
        """The log-likelihood of each class's record, and its chance then to have failed by each age."""


class Replicate(NamedTuple):
    integrals: Integrals
    proposal: Proposal  # refitted
    settled: Array
    best_fit: Float[Array, " lives"]  # the largest log-likelihood of each life's record at any node
    undefined: Array


@jax.custom_jvp
def _score(cdf: Float[Array, "lives years"], age: Int[Array, "paths lives"]) -> Float[Array, " paths"]:
    """Zero, with the gradient of each path's log-probability."""
    return as_float(0 * age[:, 0])  # batched like the tangent


@_score.defjvp
def _score_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (cdf, age), (change, _) = primals, tangents
    mass = jnp.diff(cdf, prepend=0, append=1)
    relative = jnp.diff(change, prepend=0, append=0) / jnp.where(mass > 0, mass, jnp.inf)
    return _score(cdf, age), relative[jnp.arange(len(cdf)), age - 1].sum(1)


def path_count(model: Model) -> int:
    """At each node. Where only the count matters, the paths of a node hardly differ."""
    budget, most = (3300, 64) if counts(model.system) else (6000, 256)
    return int(np.clip(2 ** int(np.log2(budget / len(model.record.lives.start))), 8, most))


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


def _monitoring_term(model: Model, name: str, failure_age: Array) -> Array:
    """For one path, the log-likelihood of a method that counts failures."""
    rows, method = model.record.rows[name], model.method(name)

    def term(year: Array, outcome: Outcome) -> Array:
        now = model.current_lives(year) if model.repaired else slice(None)
        failed = (failure_age <= year - model.record.lives.start)[now]
        return method.log_likelihood(Condition(as_float(failed), failed, {}), outcome)

    return jnp.where(rows.year == NEVER, 0, jax.vmap(term)(rows.year, rows.outcome).clip(IMPOSSIBLE)).sum()


def _at_node(model: Model, proposal: Proposal, at: "Nodes") -> tuple[Array, Array, Array, Lessons]:
    """The paths' log-weights, chances to fail and ages at failure, and what they teach the proposal."""
    u, scenario, log_density, _, cdf, _, shift = at
    system, lives, node, paths = model.system, model.record.lives, split_node(model, u), path_count(model)
    fixed = jax.lax.stop_gradient(cdf)
    limit = (jnp.minimum(proposal.year[:, None], lives.end) - lives.start).clip(0)
    natural = _by_age(fixed, limit)
    floor = jnp.where(natural > 1e-30, proposal.floors(), 0)
    uniform = uniform_of_word(sobol_words(len(cdf), paths).T ^ shift)
    age = apart(lambda: _draw_ages(fixed, limit[scenario], floor[scenario], uniform))

    lost = (apart(lambda: limit)[..., None] >= age.T).astype(jnp.float32)
    if_spared = jnp.log1p(-floor)
    if_lost = jnp.log1p(floor * (1 - natural) / natural.clip(1e-30))
    gain = apart(lambda: (if_lost - if_spared).astype(jnp.float32))
    log_ratio = apart(lambda: jnp.sum(lost * gain[..., None], axis=1)) + if_spared.sum(1, keepdims=True)
    log_weight = _score(cdf, age) - logsumexp(log_density[:, None] + log_ratio, axis=0) - np.log(paths).item()

    ages = model.ages(jnp.arange(1, system.years + 1, dtype="int32"))
    state = model.lost_members(age[:, None], ages)
    load = node_load(system, node)
    follow = lambda state: model.load_years(state, node_capacity(system, node, state), load)
    log_failure, terms = follow(state)
    if model.has_global_evidence:
        log_weight += terms.sum(1) + sum(
            jax.vmap(partial(_monitoring_term, model, m))(age) for m in model.whole_methods
        )

    # The intact structure's chance needs no scenario, so the others aim at what damage adds to it.
    intact = follow(jnp.zeros(state.shape[1:], bool))[0]
    chance, base = (jax.lax.stop_gradient(a[..., proposal.year - 1]) for a in (log_failure, intact))
    chance, base = apart(lambda: (chance, base))
    gap = apart(lambda: (base - chance).astype(jnp.float32))  # it only steers the proposal
    rise = apart(lambda: log1mexp(gap))
    excess = jnp.where(np.arange(len(base)) == 0, 0, jnp.where(chance > base, chance + rise, -jnp.inf))
    if node.structure.size + node.load.size:  # but weak strengths or a high load may fail it intact
        excess = jnp.where(np.arange(len(base)) == 1, chance, excess)
    aim = apart(lambda: jax.lax.stop_gradient(log_weight[:, None]) + excess)
    total = logsumexp(aim, axis=0)
    share = apart(lambda: jnp.where(total > -jnp.inf, jnp.exp((aim - total).astype(jnp.float32)), 0).T)
    return (
        log_weight,
        log_failure,
        age,
        Lessons(total, jnp.sum(lost * share[:, None], axis=2), natural),
    )


def _bias_sums(
    model: Model, gaps: Gaps, log_weight: Array, log_failure: Array, age: Array
) -> tuple[Array, Array]:
    """At one node, each year's weighted chance to fail, as a logarithm, and its relative bias."""
    lives, few = model.record.lives, max(len(age) // 8, 4)  # a small correction needs few paths
    limit = (jnp.minimum(jnp.arange(1, model.system.years + 1)[:, None], lives.end) - lives.start).clip(0)
    spared = jnp.where(limit > 0, _by_age(gaps.spared, limit), gaps.likelihood)
    lost, spared = apart(lambda: [part.T.astype(jnp.float32) for part in (_by_age(gaps.lost, limit), spared)])

    def add(sums: tuple[Array, Array], life: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        gap = jnp.where(life[0][:, None] <= life[1], life[2], life[3])
        return (sums[0] + gap, sums[1] + sums[0] * gap), None

    zeros = jnp.zeros((len(age[:few]), len(limit)), jnp.float32)
    pairs = jax.lax.scan(add, (zeros, zeros), (age[:few].T, limit.T, lost, spared))[0][1]
    terms = jax.lax.stop_gradient(log_weight[:few, None] + log_failure[:few]).clip(-1e37)
    return logsumexp(terms, 0), jnp.sum(jax.nn.softmax(terms, 0) * pairs, 0) - pair_sum(gaps.likelihood)


class Nodes(NamedTuple):
    u: Float[Array, "nodes dimension"]
    scenario: Int[Array, " nodes"]
    log_density: Float[Array, "nodes scenarios"]
    log_likelihood: Float[Array, " nodes"]  # over the number of nodes
    cdf: Float[Array, "nodes classes years"]
    gaps: Gaps
    shift: Array  # randomises the paths


def _nodes(model: Model, source: Source, proposal: Proposal, key: Array) -> tuple[Nodes, Array]:
    """The nodes with their tables, and each life's best log-likelihood, which is NaN if anything is."""
    node_key, source_key, path_key = jax.random.split(key, 3)
    classes, noisy = source.class_of_life, source.noisy
    u, scenario, log_density = draw_nodes(proposal, node_key, NODES)
    parts = jax.vmap(lambda u: split_node(model, u))(u if noisy is None else jnp.repeat(u, 2, axis=0))
    fit, cdf = source(source_key, parts.shared, parts.campaigns)
    fit, cdf = fit.clip(IMPOSSIBLE), cdf.clip(0, 1)
    best_fit = jnp.max(fit + 0 * cdf[..., -1], axis=0)[classes]
    gaps = Gaps(jnp.zeros_like(fit), jnp.zeros_like(cdf), jnp.zeros_like(cdf))
    if noisy is not None:
        fit, cdf, gaps = merge(fit, cdf, noisy)
    log_likelihood = (
        fit[:, classes].sum(1) + log_correction(pair_sum(gaps.likelihood[:, classes])) - math.log(NODES)
    )
    shift = jax.random.bits(path_key, (NODES, len(classes)), "uint32")
    return Nodes(u, scenario, log_density, log_likelihood, cdf, gaps, shift), best_fit


@eqx.filter_jit
def replicate(model: Model, source: Source, proposal: Proposal, key: Array, number: Any) -> Replicate:
    years, classes = model.system.years, source.class_of_life
    nodes, best_fit = _nodes(model, source, proposal, jax.random.fold_in(key, number))

    def at_node(node: Nodes) -> tuple[Any, ...]:
        log_weight, log_failure, age, lessons = _at_node(
            model, proposal, node._replace(cdf=node.cdf[classes])
        )
        gaps, log_weight = jax.tree.map(lambda a: a[classes], node.gaps), log_weight + node.log_likelihood
        return log_weight, log_failure, age, lessons, _bias_sums(model, gaps, log_weight, log_failure, age)

    def chunk(some: Nodes) -> tuple[Integrals, Any]:
        log_weight, log_failure, age, *rest = jax.vmap(at_node)(some)
        flat = lambda a: a.reshape(log_weight.size, -1)
        return integrate(model, log_weight.ravel(), flat(log_failure), as_float(flat(age)))[0], rest

    size = int(np.clip(2 ** int(np.log2(2**22 / (path_count(model) * years * len(classes)) + 1)), 1, 32))
    chunks = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), nodes)
    integrals, by_node = jax.lax.map(jax.checkpoint(chunk), chunks)
    integrals = jax.tree.map(log_sum, integrals)
    lessons, (share, bias) = jax.tree.map(lambda a: a.reshape(NODES, *a.shape[2:]), by_node)
    aim = lessons.log_weight + nodes.log_likelihood[:, None]
    log_need = logsumexp(aim, axis=0) - integrals.annual[proposal.year - 1].at[0].set(integrals.evidence)
    if source.noisy is not None:
        correction = log_correction(jnp.sum(jax.nn.softmax(share, 0) * bias, 0))
        integrals = integrals._replace(
            annual=integrals.annual + correction, first_failure=integrals.first_failure + correction
        )

    if not model.has_global_evidence:  # then the evidence and the components need no paths
        log_weight = nodes.log_likelihood - logsumexp(nodes.log_density, axis=1)
        evidence = log_sum(log_weight)
        by_age = jnp.einsum("n,nct->ct", jnp.exp(log_weight - evidence), nodes.cdf, precision="highest")[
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
        proposal, nodes.u, lessons, log_need, alike % len(classes), model.has_global_evidence
    )
    undefined = jnp.isnan(best_fit).any() | jnp.isnan(integrals.annual).any()
    return Replicate(integrals, proposal, settled, best_fit, undefined)
