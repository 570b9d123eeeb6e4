"""The k-out-of-n benchmark of IMP-MARL (Leroy et al. 2023), rebuilt from its description with our own tables.

Arguments: optionally a pattern for the rows, such as `95.*corr`, and a multiple of the training.
Its accounting is followed here and nowhere else: risk is the year's rise in a system probability that takes
the marginals as independent.
"""

import functools
import itertools
import re
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrel as rel
from benchmarks.common import print_table, seconds
from jaxrel.core.threads import in_threads
from jaxrel.planning import Beliefs, Chain, train_policy

YEARS, DISCOUNT, INSPECTION, RENEWAL, FAILURE = 30, 0.95, 1, 20, 1e4
EDGES = np.r_[0, np.geomspace(1e-4, 20, 29), np.inf]
CAMPAIGN, INSPECTION_IN_A_CAMPAIGN = 5, 0.2
# Needed, count, correlated, with a campaign's cost: the published cost of the heuristic, and the best learned
# policy's saving.
PUBLISHED = {
    (2, 3, False, False): (12.55, 0.23),
    (4, 5, False, False): (25.17, 0.19),
    (9, 10, False, False): (63.70, 0.20),
    (48, 50, False, False): (268.07, 0.21),
    (95, 100, False, False): (262.44, 0.16),
    (2, 3, True, False): (13.00, 0.26),
    (4, 5, True, False): (28.09, 0.35),
    (9, 10, True, False): (67.71, 0.33),
    (48, 50, True, False): (240.00, 0.40),
    (95, 100, True, False): (218.09, 0.46),
    (2, 3, False, True): (15.10, 0.11),
    (4, 5, False, True): (28.57, 0.07),
    (9, 10, False, True): (64.55, 0.09),
    (48, 50, False, True): (232.67, 0.31),
    (95, 100, False, True): (231.52, 0.37),
    (2, 3, True, True): (15.24, 0.18),
    (4, 5, True, True): (30.47, 0.23),
    (9, 10, True, True): (68.45, 0.28),
    (48, 50, True, True): (211.04, 0.49),
    (95, 100, True, True): (194.01, 0.63),
}
# For training only: the 80 states of the factor in groups, and the 15 bins below 0.05 mm as one.
GROUPS, MERGED = np.array([0, 16, 36, 52, 64, 72, 77, 79]), 15


@functools.cache
def counts(samples=4 * 10**6):
    """How many cracks go from each bin to each other, at each age."""
    rng = np.random.default_rng(0)
    root = rng.exponential(1, samples) ** -0.75  # a^(1 - m/2) falls linearly
    rate = (
        0.75e6 * np.exp(rng.normal(-35.2, 0.5, samples)) * (rng.normal(70, 10, samples) * np.pi**0.5) ** 3.5
    )
    at = lambda age: np.searchsorted(-(EDGES[1:-1] ** -0.75), rate * age - root)
    bins = [at(age).astype("int16") for age in range(YEARS + 1)]
    return np.array([np.bincount(30 * a + b, minlength=900) for a, b in itertools.pairwise(bins)])


def model(count, correlated, coarse=False):
    """The chain, and the first beliefs."""
    moved = counts().reshape(YEARS, 30, 30) + 1e-9 * np.eye(30)
    detection = -np.expm1(-np.append((EDGES[:-2] + EDGES[1:-1]) / 2, 21) / 8)
    new = np.diff(stats.expon.cdf(EDGES))
    given, factor = new[None], np.ones(1)
    if correlated:
        depths = rel.RandomVector({"a": rel.Exponential(mean=np.ones(2))}, {"a": 0.8})
        loading, states = float(depths.factors["a"].loading[0, 0]), stats.norm.ppf((np.arange(80) + 0.5) / 80)
        normal = (stats.norm.isf(np.exp(-EDGES)) - loading * states[:, None]) / (1 - loading**2) ** 0.5
        given, factor = np.diff(stats.norm.cdf(normal)), np.full(80, 1 / 80)
    if coarse and correlated:
        factor = np.add.reduceat(factor, GROUPS)
        given = np.add.reduceat(given, GROUPS) / 80 / factor[:, None]
    if coarse:
        moved, given, new = merge(merge(moved).swapaxes(1, 2)).swapaxes(1, 2), merge(given), merge(new)
        detection = detection[MERGED - 1 :]
    chain = Chain(
        transitions=(moved / moved.sum(2, keepdims=True))[None, :, None],
        detection=detection[None],
        new=np.broadcast_to(new, (1, *given.shape)),
        kinds=np.zeros(count),
    )
    return chain, Beliefs(jnp.tile(given, (count, 1, 1)), jnp.asarray(factor), jnp.zeros(count, "int32"))


def merge(table):
    sum_ = table[..., :MERGED].sum(-1, keepdims=True)
    return (np if isinstance(table, np.ndarray) else jnp).concatenate([sum_, table[..., MERGED:]], -1)


def system_failure(failed, spare):
    """That more than `spare` of independent components have failed; over the first axis."""

    def add(counts, p):
        moved = counts * p
        return jnp.concatenate(
            [counts[:1] - moved[:1], counts[1:-1] - moved[1:-1] + moved[:-2], counts[-1:] + moved[-2:-1]]
        ), None

    return jax.lax.scan(add, jnp.zeros((spare + 2, *failed.shape[1:])).at[0].set(1), failed)[0][-1]


class Environment(eqx.Module):
    chain: Chain
    start: Beliefs
    spare: int = eqx.field(static=True)
    prices: jax.Array  # of a campaign, and of an inspection

    def run(self, decide, key):
        """`decide(beliefs, ages, year, found)` also hears what the last year found, for the heuristic."""
        chain = self.chain

        def year(state, step):
            (beliefs, marginal, found), (number, uniform) = state, step
            actions = decide(marginal, beliefs.ages, number, found)
            inspected, renewed = actions == 1, actions == 2
            grown = chain.renew(chain.grow(beliefs), renewed)
            before = grown.marginal
            found = inspected & (uniform < before @ chain.detection[0])
            new = chain.observe(grown, inspected, found)
            after = new.marginal
            spent = self.prices @ jnp.array([actions.any(), inspected.sum()]) + RENEWAL * renewed.sum()
            charged = jnp.where(inspected, before[:, -1], after[:, -1])
            return (new, after, found), (spent, charged, marginal, beliefs.ages)

        count = len(chain.kinds)
        first = self.start, self.start.marginal, jnp.zeros(count, bool)
        steps = jnp.arange(YEARS), jax.random.uniform(key, (YEARS, count))
        spent, charged, marginals, ages = jax.lax.scan(year, first, steps)[1]
        old, new = system_failure(jnp.stack([marginals[..., -1], charged]).transpose(2, 0, 1), self.spare)
        risk = FAILURE * jnp.where(new < old, new, new - old)
        return (spent + risk) @ DISCOUNT ** jnp.arange(YEARS), marginals, ages

    def __call__(self, policy, key):
        return self.run(lambda beliefs, ages, year, _: policy(beliefs, ages, year), key)


class Heuristic(eqx.Module):
    """Every `interval` years it inspects the `count` likeliest to have failed, then renews what it found."""

    interval: jax.Array
    count: jax.Array

    def __call__(self, beliefs, ages, year, found):
        rank = jnp.argsort(jnp.argsort(-beliefs[:, -1]))
        return jnp.where(found, 2, (rank < self.count) & (year > 0) & (year % self.interval == 0))


class Learned(eqx.Module):
    policy: rel.planning.Policy

    def __call__(self, beliefs, ages, year, found):
        return self.policy(merge(beliefs), ages, year)


@eqx.filter_jit
def _costs(environment, decide, key):
    size = max(1, 2**14 // environment.start.given.size)
    one = lambda key: environment.run(decide, key)[0]
    return jax.lax.map(one, jax.random.split(key, 128), batch_size=min(128, 1 << size.bit_length()))


def costs(environment, decide, episodes, seed):
    keys = jax.random.split(jax.random.key(seed, impl="philox4x32"), -(-episodes // 128))
    return np.concatenate(in_threads(lambda key: _costs(environment, decide, key), list(keys)), dtype=float)


def best_heuristic(environment, count):
    """A coarse grid by successive halving, and then the counts around the best."""

    def best(pairs, *stages):
        for episodes, kept in stages:
            mean = lambda pair, n=episodes: costs(
                environment, Heuristic(*map(jnp.asarray, pair)), n, 1
            ).mean()
            pairs = sorted(pairs, key=mean)[:kept]
        return pairs

    grid = [
        (interval, n) for interval in range(2, 21) for n in {round(count * s) for s in (0.25, 0.5, 0.75, 1)}
    ]
    steps = {round(count * share) for share in (-0.15, -0.07, 0, 0.07, 0.15)}
    near = {
        (interval, min(max(n + step, 1), count))
        for interval, n in best(grid, (128, 10), (384, 3))
        for step in steps
    }
    return Heuristic(*map(jnp.asarray, best(sorted(near), (256, 4), (max(50_000 // count, 1024), 1))[0]))


def row(needed, count, correlated, campaigns, effort=1.0):
    prices = jnp.array([CAMPAIGN, INSPECTION_IN_A_CAMPAIGN] if campaigns else [0.0, INSPECTION])
    full, coarse = (Environment(*model(count, correlated, c), count - needed, prices) for c in (False, True))
    episodes = int(effort * (2e6 if count == 5 else 1.5e6) / count**0.75)
    train = lambda: train_policy(
        coarse,
        coarse.chain,
        coarse.start,
        years=YEARS,
        key=jax.random.key(0),
        discount_rate=1 / DISCOUNT - 1,
        episodes=episodes,
    )
    (time, policy), heuristic = seconds(train), best_heuristic(coarse, count)
    runs = max((100_000 if correlated else 300_000) // count, 3500)
    theirs, ours = (costs(full, decide, runs, 2) for decide in (heuristic, Learned(policy)))
    error = lambda values: 1.96 * values.std() / len(values) ** 0.5
    saving = 1 - ours.mean() / theirs.mean()
    published, best = PUBLISHED[needed, count, correlated, campaigns]
    return [
        name(needed, count, correlated, campaigns),
        f"{theirs.mean():.1f} ± {error(theirs):.1f} (every {heuristic.interval}, {heuristic.count} of them)",
        f"{published} ({theirs.mean() / published - 1:+.1%})",
        f"{ours.mean():.1f} ± {error(ours):.1f}",
        f"{saving:.1%} ± {error(ours - (1 - saving) * theirs) / theirs.mean():.1%}",
        f"{best:.0%}",
        f"{time:.0f}",
    ]


def name(needed, count, correlated, campaigns):
    return f"{needed} of {count}" + ", correlated" * correlated + ", campaigns" * campaigns


if __name__ == "__main__":
    header = ["system", "heuristic", "published", "our policy", "saving", "best learned", "training, s"]
    pattern, effort = [*sys.argv[1:], *["", "1"][len(sys.argv) - 1 :]]
    print_table(
        header, (row(*system, float(effort)) for system in PUBLISHED if re.search(pattern, name(*system)))
    )
