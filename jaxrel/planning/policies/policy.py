"""An adaptive policy: a plain function from beliefs, ages and the year to actions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxrel.core.errors import require
from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float
from jaxrel.core.storage import FilePath, saved_json, write_json
from jaxrel.core.xla import apart
from jaxrel.planning.policies.beliefs import Chain

FORMAT = 1
LEAVE, INSPECT, RENEW = range(3)
FEATURES = (
    "constant",
    "ln chance to fail soon",
    "ln discounted chance to fail later",
    "ln chance to have failed",
    "ln chance of an indication",
    "ln others that have failed",
    "ln others that will fail",
    "others that will fail",
    "ln years left",
    "year",
    "age",
    "ln importance",
    "place",
    "renewed",
    "chance to have failed",
    "chance of an indication",
)
KNOTS = 14  # more features, each a peak at one time of the life, which let the policy keep a calendar
SIZE = len(FEATURES) + KNOTS
_SOON = 4  # years


def calendar(share: ArrayLike) -> Array:
    """The peaks, when this share of the life has passed."""
    return (1 - jnp.abs(as_float(share) * (KNOTS + 1) - np.arange(1, KNOTS + 1))).clip(0)


class Policy(eqx.Module):
    """A rule that gives each component's next action: 0 leave, 1 inspect, 2 renew.

    Call it as `policy(beliefs, ages, year)`. `beliefs` run over components and bins, and `year` counts the
    years that have passed.

    All components share two linear scores of a few features. One whose second score is positive is renewed.
    Those whose first score is positive call for a campaign, if these scores add up to `gate[0]`. It then
    inspects all whose score is above `gate[1]`: that bundles inspections.

    Attributes:
        weights: Of the features, in the two scores.
        gate: The two limits.
        importance: How much each component matters to the structure.
    """

    weights: Float[Array, "2 features"]
    gate: Float[Array, " 2"]
    # The chance, from each bin, to fail soon; to fail later, discounted; and to be indicated next year.
    outlook: Float[Array, "kinds ages years 3 bins"]
    kinds: Int[Array, " components"]
    importance: Float[Array, " components"]

    def features(self, beliefs: ArrayLike, ages: ArrayLike, year: ArrayLike) -> list[Array]:
        """What the scores are linear in.

        Args:
            beliefs: The probability of each bin of damage, over components and bins.
            ages: Of the components, in years.
            year: The years that have passed.

        Returns:
            The features. Each is one number, or one for each component.

        Raises:
            InputError: If the beliefs have the wrong shape.
        """
        beliefs = as_float(beliefs)
        ages = jnp.asarray(ages)
        (_, oldest, years, _, bins) = self.outlook.shape
        count = len(self.kinds)
        require(
            beliefs.shape == (count, bins) and ages.shape == (count,),
            f"the policy takes beliefs of shape {(count, bins)} and {count} ages, not {beliefs.shape} and "
            f"{ages.shape}",
        )
        left = (years - jnp.asarray(year, "int32")).clip(1, years)
        outlook = self.outlook[self.kinds, ages.astype("int32").clip(0, oldest - 1), left - 1]
        soon, later, indicated = apart(lambda: [jnp.sum(outlook[:, k] * beliefs, axis=1) for k in range(3)])
        failed = beliefs[:, -1]

        def others(chance: Array) -> Array:
            return (self.importance @ chance - self.importance * chance).clip(0)

        def log(chance: Array, least: float) -> Array:
            return jnp.log(chance + least)

        columns = (
            1.0,
            log(soon, 1e-6),
            log(later, 1e-6),
            log(failed, 1e-5),
            log(indicated, 1e-3),
            log(others(failed), 1e-3),
            log(others(failed + later), 1e-3),
            others(failed + later).clip(max=10),
            jnp.log(as_float(left)),
            1 - left / years,
            ages / years,
            log(self.importance, 1e-3),
            np.arange(count) * 0.6180339887 % 1,  # so that some of many alike can be picked
            ages < years - left,
            4 * failed,
            4 * indicated,
            *calendar(1 - left / years),
        )
        return [as_float(column) for column in columns]

    def act(self, features: list[Array]) -> Int[Array, " components"]:
        """The actions.

        Args:
            features: From `features`.

        Returns:
            For each component: 0 to leave it, 1 to inspect it, 2 to renew it.
        """

        def score(weights: Array) -> Any:
            return sum(weight * column for weight, column in zip(weights, features, strict=True))

        inspect, renew = apart(lambda: [score(weights) for weights in self.weights])
        calls = jnp.sum(jnp.where(renew <= 0, inspect.clip(0), 0))
        inspected = (calls > self.gate[0].clip(0)) & (inspect > self.gate[1])
        return jnp.where(renew > 0, RENEW, jnp.where(inspected, INSPECT, LEAVE)).astype("int32")

    def __call__(self, beliefs: ArrayLike, ages: ArrayLike, year: ArrayLike) -> Int[Array, " components"]:
        return _decide(self, jnp.asarray(beliefs), jnp.asarray(ages), jnp.asarray(year))

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the policy as JSON, whole or not at all.

        Args:
            path: The file.
            overwrite: Whether to replace a file that exists.

        Raises:
            InputError: If the file exists or cannot be written.
        """
        arrays = {name: np.asarray(array).tolist() for name, array in vars(self).items()}
        write_json(path, {"kind": "policy", "format": FORMAT, **arrays}, overwrite=overwrite)

    @staticmethod
    def load(path: FilePath) -> "Policy":
        """Read what `save` wrote.

        Args:
            path: The file.

        Returns:
            The policy.

        Raises:
            InputError: If the file is no whole policy.
        """
        with saved_json(path, "policy", FORMAT) as content:
            names = "weights", "gate", "outlook", "kinds", "importance"
            weights, gate, outlook, kinds, importance = arrays = [
                np.asarray(content[n], float) for n in names
            ]
            require(all(np.isfinite(array).all() for array in arrays), "it holds numbers that are not finite")
            require(
                (weights.shape, gate.shape, outlook.shape[3:-1]) == ((2, SIZE), (2,), (3,))
                and kinds.shape == importance.shape == (kinds.size,)
                and set(kinds) <= set(range(len(outlook))),
                "its tables do not fit together",
            )
        return Policy(
            as_float(weights),
            as_float(gate),
            as_float(outlook),
            jnp.asarray(kinds, "int32"),
            as_float(importance),
        )


@Kernel
def _decide(policy: Policy, beliefs: Array, ages: Array, year: Array) -> Array:
    return policy.act(policy.features(beliefs, ages, year))


@Kernel
def blank_policy(chain: Chain, factor: Array, years: int, discount: Array, importance: Array) -> Policy:
    """One that looks ahead by the chain, averaged over the `factor`, and has no weights yet."""
    shares = factor if chain.transitions.shape[2] > 1 else jnp.ones(1)
    tables = jnp.einsum("f,kafbc->kabc", shares, chain.transitions, precision="highest")
    older = np.minimum(np.arange(tables.shape[1]) + 1, tables.shape[1] - 1)

    def back(value: Array) -> Array:
        return jnp.einsum("kabc,kac->kab", tables, value[:, older], precision="highest")

    dies = tables[..., -1].at[..., -1].set(0)

    def further(state: Any, left: Array) -> Any:
        soon, later = state
        state = jnp.where(left < _SOON, dies + back(soon), soon), dies + discount * back(later)
        return state, jnp.stack([*state, jnp.einsum("kabc,kc->kab", tables, chain.detection)], axis=2)

    outlook = jax.lax.scan(further, (0 * dies, 0 * dies), jnp.arange(years))[1].transpose(1, 2, 0, 3, 4)
    return Policy(jnp.zeros((2, SIZE)), jnp.zeros(2), outlook, chain.kinds, importance)
