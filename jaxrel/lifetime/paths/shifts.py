"""Importance sampling of a posterior, by a mixture of shifts of its own draws.

A draw x from the posterior p is moved to y = x + d, where d is one of several shifts, taken with chance a.
The weight of y is p(y) / sum of a p(y - d), which needs only the prior and the likelihood (Hesterberg 1995).
Here d shifts the common factors by one of a few steps, and each component by one of three of its own. Given
the factors the components are independent, so the sum over all those shifts is a sum of a few products.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import logsumexp

from jaxrel.core.kernel import Kernel
from jaxrel.lifetime.model.history import LifetimeModel, Sample

# The steps of the common factors, in units of their mean among the failures, and the chance of each.
_STEPS = np.array([0, 0.8, 1.6])
_OF_STEPS = np.array([0.3, 0.5, 0.2])
# A failure often comes from one zone alone. So each of the leading factors also takes a step of its own.
_LEADING = 6
_OWN_STEP = 1.8
_OF_OWN_STEPS = 0.5
_OF_EARLY = 0.3  # of a component's shifts: the share that aims at an early loss, and not at any


class Shifts(NamedTuple):
    """A mixture. A component's shift is `length` along the unit vector `way` in its residuals."""

    common: Float[np.ndarray, " common"]
    time_invariant: Float[np.ndarray, " lasting"]
    way: Float[np.ndarray, "random lives"]
    length: Float[np.ndarray, "3 components"]  # the first is 0
    chance: Float[np.ndarray, " components"]  # that a component is shifted

    def steps(self) -> tuple[Float[np.ndarray, "steps common"], Float[np.ndarray, " steps"]]:
        """Those of the common factors, of which the first is none; and their chances."""
        steps = _STEPS[:, None] * self.common
        if np.count_nonzero(self.common) < 2:
            return steps, _OF_STEPS
        leading = np.argsort(-np.abs(self.common))[:_LEADING]
        own = _OWN_STEP * np.sign(self.common) * (leading[:, None] == np.arange(len(self.common)))
        share = np.abs(self.common[leading]) / np.abs(self.common[leading]).sum()
        return np.vstack([steps, steps[1] + own]), np.append(
            (1 - _OF_OWN_STEPS) * _OF_STEPS, _OF_OWN_STEPS * share
        )


def shifted(
    model: LifetimeModel, draws: Sample, shifts: Shifts, random: np.random.Generator, *, observed: bool
) -> tuple[Sample, Float[np.ndarray, " samples"]]:
    """The shifted `draws`; and ln of their weights, but for their own likelihood."""
    count = len(draws.common)
    owner = np.asarray(model.record.lives.component)
    of_components = (owner[:, None] == np.arange(len(shifts.chance))).astype("float32")
    steps, of_each = shifts.steps()
    step = random.choice(len(steps), count, p=of_each)
    uniform = random.random((count, len(shifts.chance)), "float32")
    level = (uniform < shifts.chance) * (1 + (uniform < _OF_EARLY * shifts.chance))
    length = np.take_along_axis(shifts.length, level, 0)
    sample = draws._replace(
        common=draws.common + steps[step].astype("float32"),
        residuals=draws.residuals + shifts.way * length[:, None, owner],
        time_invariant=draws.time_invariant + (step > 0)[:, None] * shifts.time_invariant.astype("float32"),
    )

    # ln of the prior's density before each shift, over that here.
    along = np.einsum("srl,rl->sl", sample.residuals, shifts.way) @ of_components
    of_own = shifts.length[:, None] * along - shifts.length[:, None] ** 2 / 2
    of_own = of_own + np.log(np.outer([-1, 1 - _OF_EARLY, _OF_EARLY], shifts.chance) + np.eye(3, 1))[
        :, None
    ].astype("float32")
    of_steps: list[np.ndarray] = []
    for number, common in enumerate(steps):
        lasting = (number > 0) * shifts.time_invariant
        log_ratio = (
            sample.common @ common
            + sample.time_invariant @ lasting
            - (common @ common + lasting @ lasting) / 2
        )
        if observed:
            before = [(common, shifts.way * length[owner]) for length in shifts.length]
            terms = of_own + [
                np.asarray(log_likelihoods(model, sample, back)) @ of_components for back in before
            ]
        elif not of_steps:
            terms = of_own
        if observed or not of_steps:
            top = terms.max(0)
            log_product = (top + np.log(np.exp(terms - top).sum(0))).sum(1, dtype=float)
        of_steps.append(log_ratio + log_product)
    return sample, -logsumexp(of_steps, 0, of_each[:, None])


def log_likelihoods(model: LifetimeModel, sample: Sample, back: Any = None, extra: Any = None) -> Array:
    """Of each life's findings, for samples shifted `back`, and whose rows see `extra` years of age."""
    common, residuals = back or (np.zeros(sample.common.shape[1:]), np.zeros(sample.residuals.shape[1:]))
    rows = model.record.rows
    extra = extra or {
        name: np.zeros((len(sample.common), len(rows[name].age))) for name in model.local_methods
    }
    return _log_likelihoods(
        model, sample, *jax.tree.map(lambda a: a.astype("float32"), (common, residuals, extra))
    )


def in_full_precision(sample: Sample) -> Sample:
    """Samples are kept in float32, which is enough for normals."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), sample)


@Kernel
def _log_likelihoods(
    model: LifetimeModel, sample: Sample, common: Array, residuals: Array, extra: Any
) -> Array:
    def of_one(sample: Sample, extra: dict[str, Array]) -> Array:
        rows = {
            name: rows._replace(age=rows.age + extra.get(name, 0)) for name, rows in model.record.rows.items()
        }
        older = eqx.tree_at(lambda model: model.record.rows, model, rows)
        return older.local_log_likelihood(
            sample._replace(common=sample.common - common, residuals=sample.residuals - residuals)
        )

    return jax.vmap(of_one)(in_full_precision(sample), extra).clip(-1e4)
