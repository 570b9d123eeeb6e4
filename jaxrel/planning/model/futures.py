"""Weighted states of a structure given its record, on which any plan can be costed."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.errors import require
from jaxrel.core.kernel import BriefKernel, Kernel
from jaxrel.core.special import log1mexp
from jaxrel.lifetime import System
from jaxrel.lifetime.allowance import like
from jaxrel.lifetime.model.fingerprinted import fingerprinted
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.unrolled import unrolled
from jaxrel.planning.model.survey import Survey, secants_of

_RIDGE = 1e-4  # keeps the least-squares shift finite where a variable has no effect


class LossSets(NamedTuple):
    """For each future, some sets of members whose joint loss is looked at."""

    lost: Bool[Array, "*runs states sets members"]
    weight: Float[Array, "*runs states sets"]  # one over the number of sets times the chance to draw this one


class FutureStates(NamedTuple):
    """They come in independent runs, each sorted from the most severe down."""

    sample: Sample
    weight: Float[Array, "*runs states"]
    # Of the lives in place: what the common factors give their normals, their residuals, and, if the past is
    # drawn, whether they have failed.
    centre: Float[Array, "*runs states random components"]
    residuals: Float[Array, "*runs states random components"]
    ended: Bool[Array, "*runs states components"] | None
    sets: LossSets | None  # None if the components are coupled, so that whole lives must be simulated
    of_assets: Float[Array, "*runs states assets"] | None = (
        None  # weights, where each asset has its own states
    )

    @property
    def time_invariant(self) -> Float[Array, "normals #states"]:
        """Of one run; of one state, if there are none."""
        normals = self.sample.time_invariant
        return normals.T if normals.size else normals[:1].T

    def joined(self) -> "FutureStates":
        """The runs end to end."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.weight.size, *leaf.shape[2:]), self)


@BriefKernel
def states_of(
    model: LifetimeModel, sample: Sample, weight: Array, now: int, past_is_drawn: bool
) -> FutureStates:
    """Of one run, with no sets yet."""
    lives = model.current_lives(jnp.asarray(now + 1))

    def one(state: Sample) -> tuple[Array, Array, Array | None]:
        ended = None
        if past_is_drawn:
            age = jax.vmap(model.system.components.law.failure_age)(model.life_values(state, lives))
            ended = age <= now - model.record.lives.start[lives]
        return (
            model.system.components.common(state.common),
            model.residuals_in_use(state.residuals)[:, lives],
            ended,
        )

    return FutureStates(sample, weight, *jax.vmap(one)(sample), None)


class Futures(eqx.Module):
    """States of the structure at the end of the present year, from `futures`."""

    model: LifetimeModel
    states: FutureStates
    survey: Survey
    unseen: Array  # a probability that they may all have missed
    beyond_repair: dict[str, Bool[Array, " components"]]  # by repair: the record leaves them too damaged
    now: int = eqx.field(static=True)
    # Whether each state keeps its drawn past, and its weight holds what the whole structure went through.
    # Otherwise the losses up to now are summed over, like those to come.
    past_is_drawn: bool = eqx.field(static=True)
    effort: float = eqx.field(static=True)  # as a multiple of the standard

    @property
    def years(self) -> Array:
        """The years of the life that remain."""
        return jnp.arange(self.now + 1, self.model.system.years + 1, dtype="int32")

    def part(self, number: Array | int, size: int) -> "Futures":
        """Some of the futures, spread evenly over them.

        Args:
            number: Of the part. The parts repeat when they run out.
            size: The states to take from each run.

        Returns:
            Those futures.
        """
        stride = self.states.weight.shape[1] // size
        if stride == 1:
            return self
        chosen = number % stride + stride * np.arange(size)
        return replace(self, states=jax.tree.map(lambda leaf: leaf[:, chosen], self.states))

    def of(self, system: System) -> "Futures":
        """The same futures for a system with other parameter values.

        Args:
            system: It must have the same years, components and random variables.

        Returns:
            The futures, weighted for that system's record. With a record they serve less well the further
            the values move, which widens the intervals.
        """
        require(isinstance(system, System), f"system must be a System, not {type(system).__name__}")
        require(self.states.of_assets is None, "a fleet's futures serve only its own values: draw them anew")
        model = LifetimeModel(unrolled(fingerprinted(like(self.model.system, system))), self.model.record)

        def layout(model: LifetimeModel) -> tuple[Any, ...]:
            components = model.system.components
            return model.system.years, components.names, components.random, model.dimension

        require(
            layout(model) == layout(self.model),
            "the system must have the years, components and random variables of that of the futures",
        )
        return _carried_over(self, model)


@Kernel
def _carried_over(futures: Futures, model: LifetimeModel) -> Futures:
    """A crack that was sized would no longer fit its reading. So its residuals shift by the least that gives
    the median life its old age at failure and initial damage. A shift has a Jacobian of 1.
    """
    components = model.system.components
    median, secants = secants_of(components)
    survey = replace(futures.survey, median=median, secants=secants, own_share=components.own_share)

    def moved(sample: Sample, weight: Array) -> Futures:
        states = jax.vmap(lambda *run: states_of(model, *run, futures.now, futures.past_is_drawn))(
            sample, weight
        )
        return replace(futures, model=model, survey=survey, states=states._replace(sets=futures.states.sets))

    if not (model.local_methods or futures.past_is_drawn):
        return moved(futures.states.sample, futures.states.weight)

    jacobian = (secants * components.own_share).transpose(2, 0, 1)
    gram = jnp.einsum("nar,nbr->abn", jacobian, jacobian, precision="highest") + _RIDGE * np.eye(2)[..., None]
    change = futures.survey.median - median
    solved = jnp.stack(
        [gram[1, 1] * change[0] - gram[0, 1] * change[1], gram[0, 0] * change[1] - gram[0, 1] * change[0]]
    ) / (gram[0, 0] * gram[1, 1] - gram[0, 1] ** 2)
    shift = jnp.einsum("nar,an->rn", jacobian, solved, precision="highest")
    shift = jnp.where(survey.sized, model.of_lives(shift), 0)

    def reweighted(old: Sample) -> tuple[Sample, Array]:
        new = old._replace(residuals=old.residuals + shift)
        change = -jnp.sum(shift * (old.residuals + shift / 2))
        for sign, of, sample in (1, model, new), (-1, futures.model, old):
            change += sign * of.local_log_likelihood(sample).sum()
            change += sign * whole_past(of, sample, futures.now)[0] if futures.past_is_drawn else 0
        return new, change

    sample, change = jax.lax.map(jax.vmap(reweighted), futures.states.sample)
    weight = futures.states.weight
    change = jnp.where(weight > 0, change, -jnp.inf)
    weight *= jnp.exp(change - jax.lax.stop_gradient(change.max()))
    return moved(sample, weight)


def whole_past(model: LifetimeModel, sample: Sample, now: int) -> tuple[Array, Array, Float[Array, " years"]]:
    """ln of the chance of all that the whole structure went through until now; the part of that which is
    not in the record; and ln of the chance to stand each later year.
    """
    history = model.follow(sample)
    stands = log1mexp(history.log_failure) + 0 * jnp.sign(history.failure_age).sum()  # NaN must show
    return history.log_likelihood + stands[:now].sum(), stands[:now].sum(), stands[now:]
