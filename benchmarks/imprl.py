"""The 13 k-out-of-n systems of imprl (Bhustali et al. 2026), rebuilt from their description.

Arguments: optionally a pattern for the rows, such as `of 4`, and a multiple of the training.
As there, a cost is that of the first 20 steps. Our policy plans for a longer life, so as not to gain from the
end.
"""

import re
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import print_table, seconds
from jaxrel.planning import Beliefs, Chain, train_policy

STEPS, COUNTED, DISCOUNT = 32, 20, 0.8
START = np.array([0.6, 0.4, 0.0])  # intact, damaged, failed
DAMAGING, FAILING = np.array([[0.18, 0.28, 0.21, 0.28], [0.13, 0.22, 0.15, 0.22]])
RENEWAL, INSPECTION = np.array([[50, 30, 80, 90], [5, 3, 8, 4]])
READS_RIGHT, READS_FAILED = np.array([[0.8, 0.85, 0.9, 0.9], [0.95, 0.9, 0.98, 1]])
RENEWS = np.array([0.95, 0.9, 0.98, 1])
EPISODES = 150_000
# Needed, count, mobilisation, and the cost of being down as a multiple of all renewals: the published costs
# of doing nothing, of the tuned rule, and of SARSOP's policy.
PUBLISHED = {
    (1, 2, 0, 3): (156.60, 56.19, 52.71),
    (2, 2, 0, 3): (487.12, 218.99, 191.19),
    (1, 3, 0, 3): (180.00, 57.88, 45.62),
    (2, 3, 0, 3): (551.32, 160.31, 142.46),
    (3, 3, 0, 3): (1136.45, 492.84, 419.04),
    (1, 4, 4, 3): (222.23, 70.19, 50.41),
    (2, 4, 4, 3): (640.79, 159.32, 138.59),
    (3, 4, 4, 3): (1231.83, 358.51, 303.93),
    (4, 4, 4, 3): (2039.27, 913.03, 747.54),
    (1, 4, 0, 1.5): (111.12, 46.88, 33.55),
    (2, 4, 0, 1.5): (320.40, 120.68, 99.86),
    (3, 4, 0, 1.5): (615.92, 252.04, 228.44),
    (4, 4, 0, 1.5): (1019.64, 612.73, 554.07),
}
GROWTH = np.array([[[1 - a, a, 0], [0, 1 - b, b], [0, 0, 1]] for a, b in zip(DAMAGING, FAILING, strict=True)])
READINGS = np.array(
    [
        [[p, 1 - p, 0], [(1 - p) / 2, p, (1 - p) / 2], [0, 1 - f, f]]
        for p, f in zip(READS_RIGHT, READS_FAILED, strict=True)
    ]
)


class Environment(eqx.Module):
    """It follows the exact beliefs, and draws only the readings."""

    is_down: jax.Array  # by the number of components that have failed
    mobilisation: jax.Array
    penalty: jax.Array

    def run(self, decide, key):
        """The discounted cost of each step, and the beliefs and ages that it began with."""
        count = len(self.is_down) - 1

        def step(state, inputs):
            (beliefs, ages), (number, uniform) = state, inputs
            actions = decide(beliefs, ages, number)
            inspected, renewed = actions == 1, actions == 2
            failed = jnp.eye(count + 1)[0]
            for chance in beliefs[:, 2]:
                failed = failed * (1 - chance) + jnp.roll(failed, 1) * chance
            cost = (
                INSPECTION[:count] @ inspected + RENEWAL[:count] @ renewed + self.mobilisation * actions.any()
            )
            cost += self.penalty * failed @ self.is_down

            made_new = (renewed * RENEWS[:count])[:, None]
            grown = (((1 - made_new) * beliefs + made_new * np.eye(3)[0])[..., None] * GROWTH[:count]).sum(1)
            joint = grown[..., None] * READINGS[:count]
            reading = (uniform[:, None] > joint.sum(1).cumsum(1)[:, :2]).sum(1)
            seen = (joint * jax.nn.one_hot(reading, 3)[:, None]).sum(2) + 1e-20
            after = jnp.where(inspected[:, None], seen / seen.sum(1, keepdims=True), grown)
            return (after, jnp.where(renewed, 0, ages + 1)), (cost * DISCOUNT**number, beliefs, ages)

        first = jnp.tile(START, (count, 1)), jnp.zeros(count, "int32")
        return jax.lax.scan(step, first, (jnp.arange(STEPS), jax.random.uniform(key, (STEPS, count))))[1]

    def __call__(self, policy, key):
        costs, beliefs, ages = self.run(policy, key)
        return costs.sum(), beliefs, ages


@eqx.filter_jit
def costs(environment, decide, episodes):
    keys = jax.random.split(jax.random.key(1), episodes)
    return jax.lax.map(lambda key: environment.run(decide, key)[0][:COUNTED].sum(), keys, batch_size=500)


def nothing(beliefs, ages, number):
    return 0 * ages


def row(needed, count, mobilisation, multiple, effort):
    is_down = jnp.array(np.arange(count + 1) > count - needed, float)
    environment = Environment(is_down, *jnp.array([mobilisation, multiple * RENEWAL[:count].sum()], float))
    chain = Chain(
        transitions=GROWTH[:count, None, None],
        detection=1 - READINGS[:count, :, 0],
        new=np.tile(np.eye(3)[0], (count, 1, 1)),
        kinds=np.arange(count),
    )
    start = Beliefs(jnp.tile(START, (count, 1, 1)), jnp.ones(1), jnp.zeros(count, "int32"))
    time, policy = seconds(
        lambda: train_policy(
            environment,
            chain,
            start,
            years=STEPS,
            key=jax.random.key(0),
            discount_rate=1 / DISCOUNT - 1,
            importance=RENEWAL.min() / RENEWAL[:count],
            episodes=int(effort * EPISODES),
        )
    )
    ours = np.asarray(costs(environment, policy, 100_000), float)
    idle, rule, sarsop = PUBLISHED[needed, count, mobilisation, multiple]
    return [
        name(needed, count, mobilisation, multiple),
        f"{costs(environment, nothing, 500).mean() / idle - 1:+.1%}",
        rule,
        sarsop,
        f"{ours.mean():.2f} ± {1.96 * ours.std() / len(ours) ** 0.5:.2f}",
        f"{ours.mean() / sarsop - 1:+.1%}",
        f"{time:.0f}",
    ]


def name(needed, count, mobilisation, multiple):
    return f"{needed} of {count}" + ", mobilised" * bool(mobilisation) + ", milder failure" * (multiple < 3)


if __name__ == "__main__":
    header = [
        "system",
        "doing nothing, to theirs",
        "rule",
        "SARSOP",
        "our policy",
        "to SARSOP",
        "training, s",
    ]
    pattern, effort = [*sys.argv[1:], *["", "1"][len(sys.argv) - 1 :]]
    print_table(
        header, (row(*system, float(effort)) for system in PUBLISHED if re.search(pattern, name(*system)))
    )
