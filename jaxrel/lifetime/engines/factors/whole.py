"""Evidence of the whole structure, such as survival or an alarm: its likelihood, and its bearing on parts.

Both are sampled with control variates whose means are exact sums. Evidence that hardly depends on the
damage, as survival mostly does not, then adds next to no noise, even to a chance of 1e-12.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.special import as_float, log_sum, safe_log
from jaxrel.lifetime.engines.factors.beliefs import chance_of, lost_parts
from jaxrel.lifetime.engines.factors.curves import ReplicateSetting
from jaxrel.lifetime.engines.factors.layout import Units
from jaxrel.lifetime.engines.factors.paths import Paths
from jaxrel.lifetime.engines.factors.stages import (
    BatchEstimate,
    CrossEntropyStatistics,
    Stages,
    StageTuning,
    over_stages,
)
from jaxrel.lifetime.engines.factors.structure import (
    follow,
    lost_members,
    steady_response,
    years_lost_for_good,
)
from jaxrel.lifetime.model.history import IMPOSSIBLE, LifetimeModel
from jaxrel.lifetime.model.system import System


class Whole(NamedTuple):
    """ln of the expected likelihood, and of that times the loss of each part: components, then members."""

    evidence: Float[Array, "*years"]
    parts: Float[Array, "parts years"]


class _Controls(NamedTuple):
    """The likelihood of a path in which a part is lost is guessed from the year in which it was lost.

    If that was after the evidence, the guess is the intact structure's likelihood. If it was by the
    year of the evidence, the guess is that with the part's member alone lost from then on.
    """

    log_intact: Array
    log_early: Float[Array, "parts years"]
    lost: Float[Array, "parts years"]  # the exact chances, without this evidence
    lost_early: Float[Array, "parts years"]
    unrepaired: Bool[Array, "parts years"]  # between the early year and this one


def _member_of_part(system: System, with_members: bool) -> Array:
    """The member of each component, and then of each member; one past the last for a component in none."""
    members = system.member_components
    member = [len(members)] * len(system.components.names)
    for number, parts in enumerate(members):
        for part in parts:
            member[part] = number
    return jnp.asarray(member + list(range(len(members) * with_members)), "int32")


def _controls(
    setting: ReplicateSetting, model: LifetimeModel, lost: Array, lost_early: Array, early: Array
) -> _Controls:
    """The guessed likelihoods. `early` is each year, or that of the last evidence if it is sooner."""
    layout = setting.layout
    member = _member_of_part(model.system, layout.pieces is not None)
    _, terms, monitored = steady_response(model, setting.alone.capacity)
    # Sums from either end, since a difference would lose everything to an impossible year.
    before = jnp.cumsum(jnp.append(0, terms[-1, :-1]))
    from_then = jnp.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
    same_life = layout.life_in_year == layout.life_in_year[:, early - 1]
    whole_members = jax.ops.segment_min(same_life.astype("int32"), member[: len(same_life)], len(terms)) > 0
    unrepaired = jnp.concatenate([same_life, whole_members[member[len(same_life) :]]])
    log_early = (before + from_then)[member][:, early - 1] + monitored
    return _Controls(terms[-1].sum() + monitored, log_early, lost, lost_early, unrepaired)


def _estimate(
    setting: ReplicateSetting,
    model: LifetimeModel,
    units: Units,
    stage: Stages,
    controls: _Controls,
    no_loss: Array,
    control: Array,
    paths: Paths,
) -> BatchEstimate:
    """The evidence and the parts from one batch of paths, as the exact mean of a guess plus the mean
    residual.

    The guess is `control` times the intact structure's likelihood. `no_loss` is the posterior weight that is
    summed exactly. The batch also gives the best `control` for the next replicate, by regression.
    """
    response = follow(model, units, paths.year_of_loss, paths.time_invariant, stage.horizon)
    log_joint = paths.log_weight + response.log_likelihood
    log_scale = jnp.maximum(log_sum(log_joint) - jnp.log(len(log_joint)), controls.log_intact)
    log_scale = jax.lax.stop_gradient(log_scale).clip(IMPOSSIBLE / 4)
    weight = jnp.exp(paths.log_weight) / len(log_joint)
    joint = jnp.exp(log_joint - log_scale) / len(log_joint)
    intact = jnp.exp(controls.log_intact - log_scale)
    guess = control * intact
    residual = joint - guess * weight
    sampled = setting.is_sampled(paths, stage)
    evidence = no_loss * intact + (1 - no_loss) * guess + jnp.sum(residual, where=sampled)

    lost_for_good = years_lost_for_good(units, paths.year_of_loss)
    columns = jnp.stack([residual, weight], axis=1).astype("float32")

    def in_year(year: Array) -> Float[Array, "parts 2"]:
        lost = paths.year_of_loss[units.unit_of_life[setting.layout.life_in_year[:, year - 1]]] <= year
        if setting.layout.pieces is not None:
            lost = jnp.concatenate([lost, lost_members(units, paths.year_of_loss, lost_for_good, year)])
        return jnp.matmul(lost.astype("float32"), columns, precision="highest")

    years = jnp.arange(1, model.system.years + 1, dtype="int32")
    residuals, weights = as_float(jax.lax.map(in_year, years)).T
    early_gain = control * jnp.exp((controls.log_early - log_scale).clip(max=0)) - guess
    unseen_early = controls.lost_early - weights[:, years.clip(max=stage.last) - 1]
    parts = guess * controls.lost + residuals + jnp.where(controls.unrepaired, early_gain * unseen_early, 0)

    best = jnp.sum(joint * weight, where=sampled) / (intact * jnp.sum(weight**2, where=sampled))
    variance = jnp.sum(residual**2, where=sampled) / evidence.clip(1e-15) ** 2
    logs = Whole(log_scale + safe_log(evidence), log_scale + safe_log(parts))
    return BatchEstimate(logs, joint, variance, jnp.nan_to_num(best, nan=1).clip(0, 1))


def sample_whole(
    setting: ReplicateSetting, units: Units, stages: Stages, tuning: StageTuning, key: Array
) -> tuple[Whole, CrossEntropyStatistics]:
    """By year, and what each stage showed. The `units` must be single lives."""
    layout = setting.layout
    beliefs = setting.beliefs
    window = layout.window_of_year
    years = jnp.arange(1, len(window) + 1, dtype="int32")
    answers = (stages.window[:, None] == window) & (stages.last[:, None] > 0)
    of_year = jnp.argmax(answers, axis=0)
    early = jnp.where(answers.any(0), jnp.minimum(years, stages.last[of_year]), years)
    members = len(setting.model.system.member_components)
    lost, lost_early = jax.lax.map(
        lambda when: jnp.concatenate(lost_parts(layout, beliefs, members, when)), jnp.stack([years, early])
    )
    failed = chance_of(units.sums(beliefs.hazard))
    first_loss_hazard = setting.first_loss_hazard()

    def one(stage: Stages, tuning: StageTuning, key: Array) -> tuple[Whole, CrossEntropyStatistics]:
        model = setting.known_until(stage.until)
        controls = _controls(setting, model, lost, lost_early, early)
        no_loss = jnp.exp(setting.log_no_loss(first_loss_hazard, stage)).sum()
        estimate = partial(_estimate, setting, model, units, stage, controls, no_loss, tuning.control)
        return setting.sample(estimate, units, failed, stage, tuning, key)

    logs, statistics = over_stages(one, stages, tuning, jax.random.split(key, len(stages.last)))
    whole = Whole(
        evidence=jnp.where(answers.any(0), logs.evidence[of_year], 0),
        parts=jnp.where(answers.any(0), logs.parts[of_year, :, years - 1].T, safe_log(lost)),
    )
    return whole, statistics
