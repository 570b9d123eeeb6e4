"""Where nodes and failures are drawn: a mixture of scenarios, fitted by cross-entropy.

Scenario 0 aims at the posterior. Each other aims at the states that fail the structure in one year, with a
normal distribution for the nodes and, for each life, an extra chance to have failed by then. Samples are
weighted against the whole mixture, so every scenario serves every year.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from jaxrel.core.roots import bisect
from jaxrel.core.sobol import normal_of_word, reflection_onto, sobol_words, uniform_of_word
from jaxrel.core.special import as_float

_WIDE_SHARE = 0.1  # of each scenario's nodes are drawn wider, for the tails
_INFLATION = 1.2  # of a fitted covariance
_LEAST_EFFECTIVE = 20.0  # nodes behind a fit; with fewer, the weights are flattened


class Proposal(NamedTuple):
    year: Int[Array, " scenarios"]
    share: Float[Array, " scenarios"]
    mean: Float[Array, "scenarios dimension"]
    covariance: Float[Array, "scenarios dimension dimension"]
    floor: Float[Array, "scenarios lives"]  # the chance to be made to fail by `year`, if it would not have
    experience: Float[Array, " scenarios"]  # effective nodes behind the fit so far

    def floors(self) -> Float[Array, "scenarios lives"]:
        """Evened out: a lesser way to fail, left to chance, would bring most of the noise."""
        near = self.floor.at[1:-1].max(0.2 * self.floor[2:]).at[2:].max(0.2 * self.floor[1:-1])
        even = jnp.sqrt(near * near.max(1, keepdims=True))
        least = min(0.02, 0.3 / self.floor.shape[1]) * (self.floor.max(1, keepdims=True) > 0)
        return jnp.maximum(
            even
            * jnp.minimum(1, 1.3 * self.floor.sum(1, keepdims=True) / even.sum(1, keepdims=True).clip(1e-30)),
            least,
        )


class Lessons(NamedTuple):
    """What each node showed of each scenario's aim."""

    log_weight: Float[Array, "nodes scenarios"]
    lost: Float[Array, "nodes scenarios lives"]  # the share of that weight in which the life had failed
    natural: Float[Array, "nodes scenarios lives"]  # its chance to have failed, given the node


def first_proposal(years: np.ndarray, dimension: int, lives: int) -> Proposal:
    """Wide, and with a few failures in every path, so that no way to fail goes unseen."""
    count = len(years)
    return Proposal(
        year=jnp.asarray(years, "int32"),
        share=as_float(np.array([0.25, *[0.75 / (count - 1)] * (count - 1)])),
        mean=as_float(np.zeros((count, dimension))),
        covariance=as_float(
            np.array([1, *[1 + 8 / (1 + dimension / 2)] * (count - 1)])[:, None, None] * np.eye(dimension)
        ),
        floor=as_float(np.array([0, *[min(0.3, 4 / lives)] * (count - 1)])[:, None] * np.ones(lives)),
        experience=as_float(np.zeros(count)),
    )


def draw_nodes(
    proposal: Proposal, key: Array, count: int
) -> tuple[Float[Array, "nodes dimension"], Int[Array, " nodes"], Float[Array, "nodes scenarios"]]:
    """Nodes, the scenario of each, and ln of each scenario's share times its density over the prior's."""
    scenarios, dimension = proposal.mean.shape
    wide = 1 + 1.5 / dimension**0.5
    # In many dimensions a covariance from few nodes is mostly noise, so it leans towards the prior's.
    doubt = max(dimension - 6, 0) ** 2 / 3
    lean = (doubt / (doubt + _LEAST_EFFECTIVE + proposal.experience))[:, None, None] if doubt else 0
    inflation = 1 + (_INFLATION - 1) * min(1, 6 / dimension)
    values, vectors = jnp.linalg.eigh(
        ((1 - lean) * proposal.covariance + lean * jnp.eye(dimension)) * inflation
    )
    axes = jax.vmap(reflection_onto)(proposal.mean - proposal.mean[0] * (np.arange(scenarios) > 0)[:, None])
    roots = jnp.einsum("kij,kj,klj,klm->kim", vectors, jnp.sqrt(values), vectors, axes)

    words = sobol_words(dimension + 1, count) ^ jax.random.bits(key, (dimension + 1, 1), "uint32")
    edges = jnp.cumsum(jnp.outer(proposal.share, as_float([1 - _WIDE_SHARE, _WIDE_SHARE])))
    part = jnp.sum(uniform_of_word(words[0])[:, None] > edges[:-1], axis=1)
    scenario, z = part // 2, normal_of_word(words[1:]).T * jnp.where(part % 2, wide, 1)[:, None]
    u = proposal.mean[scenario] + jnp.einsum("nij,nj->ni", roots[scenario], z)

    distance = jnp.sum(jnp.einsum("nki,kij->nkj", u[:, None] - proposal.mean, vectors) ** 2 / values, axis=-1)
    shape = jnp.logaddexp(
        np.log1p(-_WIDE_SHARE).item() - distance / 2,
        np.log(_WIDE_SHARE / wide**dimension).item() - distance / (2 * wide**2),
    )
    return (
        u,
        scenario,
        jnp.log(proposal.share) + shape + (jnp.sum(u**2, 1, keepdims=True) - jnp.log(values).sum(1)) / 2,
    )


def refit(
    proposal: Proposal,
    u: Float[Array, "nodes dimension"],
    lessons: Lessons,
    log_need: Array,
    alike: Int[Array, " lives"],
    forced: bool,
) -> tuple[Proposal, Array]:
    """The next proposal, and whether every scenario that matters was fitted to its weights as they were.

    `log_need` is the share of each scenario's year that its aim makes up. Lives that are `alike` share a
    floor. Scenario 0 has floors only if `forced`: evidence of the whole structure then calls for them.
    """
    lives, dimension = lessons.lost.shape[-1], u.shape[1]
    least = _LEAST_EFFECTIVE + dimension
    effective = lambda log_weight: jnp.exp(2 * logsumexp(log_weight, 0) - logsumexp(2 * log_weight, 0))
    seen = jnp.isfinite(lessons.log_weight.max(0))
    relative = jnp.where(seen, lessons.log_weight - lessons.log_weight.max(0), 0).clip(-1e30)
    settled = effective(relative) >= least
    log_power = bisect(
        lambda p: least - effective(jnp.exp(p) * relative), jnp.full(len(seen), -60.0), jnp.zeros(len(seen))
    )
    weight = jax.nn.softmax(jnp.where(settled, 1, jnp.exp(log_power)) * relative, axis=0)

    # A rough fit counts for little beside a settled one, but replaces what came before it if that was rough.
    gained = jnp.where(settled, effective(relative), effective(relative) / 4) * seen
    past = proposal.experience
    pull = jnp.where(seen, gained / (gained + past), 0)
    blend = lambda old, new, pull: old + pull.reshape(-1, *[1] * (old.ndim - 1)) * (new - old)
    mean = blend(proposal.mean, weight.T @ u, pull)
    offsets = u[:, None] - mean
    scatter = jnp.einsum("nk,nki,nkj->kij", weight, offsets, offsets)
    covariance = blend(proposal.covariance, scatter, pull * least / (least + dimension))

    pooled = lambda by_life: (
        (
            jax.ops.segment_sum(by_life.T, alike, lives)[alike]
            / jnp.bincount(alike, length=lives)[alike, None]
        ).T
    )
    lost, natural = (pooled(jnp.einsum("nk,nkl->kl", weight, part)) for part in lessons[1:])
    floor = blend(proposal.floor, (lost - natural) / (1 - natural).clip(1e-6), 0.8 * pull)
    floor = floor.clip(1e-6, 0.9)

    # Nodes go where a year's error is largest: where the aim makes up most of it, and is hardest to hit.
    hardness = jnp.where(seen, jnp.exp(log_need).clip(max=1) / jnp.sqrt(effective(relative)), 0)[1:]
    wanted = (proposal.share[1:] * hardness).clip(1e-30) ** 0.5
    share = jnp.append(0.15, 0.85 * (0.85 * wanted / wanted.sum() + 0.15 / len(wanted)))
    minor = jnp.append(False, hardness < 0.05)
    fitted = Proposal(
        proposal.year,
        share,
        mean,
        covariance,
        floor if forced else floor.at[0].set(0),
        jnp.where(settled | (past > 0), 0.8 * past + gained, 0),
    )
    return fitted, jnp.all(settled | (past > 0) | ~seen | minor)
