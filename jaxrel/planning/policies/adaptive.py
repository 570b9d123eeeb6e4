"""An adaptive policy for a system: trained on its chain of beliefs, and costed on its own futures."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import require
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.lifetime import System
from jaxrel.lifetime.model.system import depends_on_count
from jaxrel.observations import Condition
from jaxrel.planning.acting.expectation import expected
from jaxrel.planning.drawing.futures import futures
from jaxrel.planning.model.costs import Cost, Costs
from jaxrel.planning.model.futures import Futures
from jaxrel.planning.model.inspector import Inspector, check_costs, check_outcomes
from jaxrel.planning.model.rules import Schedule, Strategy
from jaxrel.planning.model.thresholds import first_thresholds
from jaxrel.planning.policies.beliefs import Beliefs, Chain
from jaxrel.planning.policies.binning import binned
from jaxrel.planning.policies.policy import INSPECT, LEAVE, RENEW, Policy, blank_policy
from jaxrel.planning.policies.structure import MAX_MEMBERS, failure_table, is_by_pairs, mean_of
from jaxrel.planning.policies.training import train_policy

_DWELL = 3  # years for which a state is taken to have lasted, when training asks whether it fell already


class AdaptivePlan(NamedTuple):
    """A policy that decides year by year, from what inspections have shown.

    Attributes:
        policy: The rule.
        cost: Its expected cost, on fresh futures of the system itself.
        chain: It updates the beliefs that the policy acts on.
        beliefs: Those beliefs now.
        edges: Where their bins part, in the unit of the damage.
        threshold: A measurement from this value up counts as found.
    """

    policy: Policy
    cost: Cost
    chain: Chain
    beliefs: Beliefs
    edges: Array
    threshold: float


def adaptive_plan(
    system: System,
    costs: Costs,
    observations: Iterable[Any] = (),
    *,
    key: Array,
    now: int | None = None,
    episodes: int = 20_000,
    samples: int = 2**15,
    progress: Callable[[float], None] | None = None,
) -> AdaptivePlan:
    """Train a policy that inspects by the first method of the `costs`, and cost it. It keeps no target.

    Args:
        system: The structure, with its components, load and methods.
        costs: What campaigns, inspections, repairs and a failure cost.
        observations: `Observation`s, or tuples of their fields.
        key: From `jax.random.key(seed)`.
        now: The present year of the life; by default the last of the record.
        episodes: About how many simulated lives to train on.
        samples: The effort of the futures on which the policy is costed, as for `futures`.
        progress: It is called with the share of the work that is done, from 0 to 1.

    Returns:
        The policy, with its cost.
    """
    require(isinstance(system, System), f"adaptive_plan needs a System, not {type(system).__name__}")
    check_costs(system, costs)
    require(
        len(costs.repairs) < 2, f"a policy makes one kind of repair: cost one of {', '.join(costs.repairs)}"
    )
    require(
        not isinstance(system.components.law, MixedLaws), "a policy's bins hold one kind of damage: use plan"
    )
    require(
        not system.structure.continuous
        and (depends_on_count(system) or len(system.member_components) <= MAX_MEMBERS),
        f"a policy needs a structure of at most {MAX_MEMBERS} members that are lost or not, or one in which "
        "only their number matters: use plan",
    )
    keys = jax.random.split(fast_key(key), 5)
    rows = list(observations)
    drawn = futures(system, rows, key=keys[0], now=now, samples=samples)
    require(len(drawn.years) > 1, "only one year is left, so there is nothing to adapt")
    inspector = Inspector(drawn, costs)
    check_outcomes(inspector)
    threshold = as_float(first_thresholds(inspector))
    chain, start, edges = binned(drawn, inspector, threshold, keys[1])
    episode = _Episode(inspector, chain, start, failure_table(drawn, inspector), as_float(1))
    if is_by_pairs(system):
        episode = _with_true_risk(episode, drawn, keys[1])
    policy = train_policy(
        episode,
        chain,
        start,
        years=system.years,
        key=keys[2],
        discount_rate=float(costs.discount_rate),
        importance=_importance(episode),
        episodes=episodes,
        progress=progress,
    )
    fresh = futures(system, rows, key=keys[3], now=now, samples=samples)
    cost = expected(
        fresh, Inspector(fresh, costs), _Acting(fresh.years, threshold, policy, chain, start), keys[4]
    )
    return AdaptivePlan(policy, cost, chain, start, edges, float(threshold[0]))


def _step(
    policy: Policy, chain: Chain, grown: Beliefs, inspected: Array, found: Array, year: Array
) -> tuple[Beliefs, Array, Beliefs]:
    """The end of a year: the beliefs after its repairs, the actions, and the beliefs that they rest on."""
    seen = chain.observe(grown, inspected, found)
    actions = policy(seen.marginal, seen.ages, year)
    return chain.renew(seen, actions == RENEW), actions, seen


class _Acting(Strategy):
    policy: Policy
    chain: Chain
    beliefs: Beliefs

    def _start(self, components: int, futures: int) -> Any:
        # This year's repairs are past, so what it would renew now it inspects in the next.
        first = (
            self.beliefs,
            self.policy(self.beliefs.marginal, self.beliefs.ages, self.years[0] - 1) != LEAVE,
        )
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (futures, *a.shape)), first)

    def _inspect(self, memory: Any, number: Array, whole: Condition, key: Array) -> Array:
        return jnp.zeros((len(self.threshold), *whole.damage.shape)).at[0].set(as_float(memory[1].T))

    def _renew(self, memory: Any, number: Array, inspected: Array, found: Array) -> tuple[Any, Array]:
        def one(beliefs: Beliefs, inspected: Array, found: Array) -> Any:
            return _step(
                self.policy, self.chain, self.chain.grow(beliefs), inspected, found, self.years[number]
            )

        beliefs, actions, _ = jax.vmap(one)(memory[0], memory[1], found.T)
        return (beliefs, actions == INSPECT), actions.T == RENEW


class _Episode(eqx.Module):
    """The chain as its own simulator. Its risk is that of the beliefs, which has far less noise."""

    inspector: Inspector
    chain: Chain
    start: Beliefs
    chances: Array
    risk_factor: Array

    def mean(self, table: Array, failed: Array) -> Array:
        return mean_of(self.inspector.model.system, table, failed)

    def __call__(self, policy: Policy, key: Array) -> tuple[Array, Array, Array]:
        chain = self.chain
        costs = self.inspector.costs
        inspector = self.inspector
        fallen = self.chances * (1 - (1 - self.chances) ** _DWELL)

        def year(state: tuple[Beliefs, Array], step: Any) -> Any:
            (before, inspected) = state
            (number, uniform) = step
            grown = chain.grow(before)
            found = inspected & (uniform < jnp.sum(grown.marginal * chain.detection[chain.kinds], axis=1))
            after, actions, seen = _step(policy, chain, grown, inspected, found, number)
            renewed = actions == RENEW
            spent = costs.campaign * jnp.any(inspected | renewed) + costs.inspection[0] * inspected.sum()
            failed = before.factor, before.given[..., -1].T, grown.given[..., -1].T
            return (after, actions == INSPECT), (
                spent + jnp.sum(inspector.repair_price * renewed),
                failed,
                seen.marginal,
                seen.ages,
            )

        first = self.start, policy(self.start.marginal, self.start.ages, inspector.now) != LEAVE
        steps = inspector.years, jax.random.uniform(key, (len(inspector.years), inspector.count))
        spent, (factor, before, after), beliefs, ages = jax.lax.scan(year, first, steps)[1]
        risk = jnp.sum(factor * (self.mean(self.chances, after) - self.mean(fallen, before)).clip(0), axis=1)
        stands = jnp.exp(risk - jnp.cumsum(risk))
        return (
            (stands * (spent + costs.failure * self.risk_factor * risk))
            @ inspector.discount(inspector.years),
            beliefs[:-1],
            ages[:-1],
        )


def _with_true_risk(episode: _Episode, drawn: Futures, key: Array) -> _Episode:
    """Pairs and one common factor understate the risk. So it is scaled to the true one of doing nothing."""
    inspector = episode.inspector
    nothing = Schedule(np.zeros(0), np.zeros((0, inspector.count, len(inspector.methods))))
    true = expected(drawn, inspector, nothing, key).risk
    years = inspector.model.system.years
    idle = blank_policy(episode.chain, episode.start.factor, years, as_float(1), jnp.ones(inspector.count))
    believed = _episode_cost(episode, idle, key)
    return replace(episode, risk_factor=jnp.where(believed > 0, true / believed, 1).clip(1))


@Kernel
def _episode_cost(episode: _Episode, policy: Policy, key: Array) -> Array:
    return episode(policy, key)[0]


@Kernel
def _importance(episode: _Episode) -> Array:
    """Birnbaum's, among components that fail with a chance of one in twenty; the largest is 1."""
    slope = jax.grad(lambda failed: episode.mean(episode.chances, failed))(
        jnp.full(episode.inspector.count, 0.05)
    )
    alike = (
        depends_on_count(episode.inspector.model.system)
        and episode.inspector.model.system.structure.members is None
    )
    return jnp.ones_like(slope) if alike else slope.clip(0) / slope.max().clip(1e-30)
