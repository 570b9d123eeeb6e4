"""The certificate: no plan within the target costs less. It needs a structure that any one loss ends.

The problem is relaxed until the components separate, and `beliefs` bounds each.

- Each component that is worked on pays a share of the campaign and of its asset's visit. The shares add up to
  1.
- A multiplier prices each year's probability in place of the target (Lagrange). The other limits are dropped.
- When one component ends its asset, the others are released at a price, which comes off the cost of failure.
- What components have in common is taken as known, with all else that a repair keeps.
"""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import on_host, share
from jaxrel.planning.model.survey import log_life
from jaxrel.planning.reacting.beliefs import NEVER, RelaxedLife, RelaxedPrices, least_costs
from jaxrel.planning.reacting.states import IN_PLACE, NEW, HiddenStates, StateMaker
from jaxrel.planning.reacting.twins import numbered
from jaxrel.planning.schedules.candidates import Limits
from jaxrel.planning.schedules.objective import Objective

_STORED = 12_000  # beliefs times years, for all the components together
_FEWEST_STORED = 8  # fewer gain too little
_MOST_STORED = 400
_MULTIPLES = np.array([0.6, 1.0, 0.3, 0.0])  # a loose bound is best at smaller multipliers
_MERGED = 2  # classes of pace that become one
_RELEASE = 2.0  # times the component's own risk, beyond its repair
_MOST_RELEASED = 0.3  # of the cost of failure
_MARGIN = 0.005  # for the cuts of the lines
_SURE = 1e-9
_LEAST_SHARE = 0.02  # of the largest chance of work, so that no component gets its campaigns for nothing


def has_bound(model: Objective, maker: StateMaker) -> bool:
    """Whether the relaxation holds."""
    inspector = maker.inspector
    survey = on_host(model.costing.futures.survey)
    return bool(
        (inspector.count == 1 or inspector.model.system.structure.needs_every_member)
        and model.risk.survives.max() < _SURE
        and np.max(model.risk.intact) < _SURE**2
        and inspector.campaign_dimension == 0
        and inspector.model.system.allowance is None
        and not (model.costing.futures.past_is_drawn and inspector.count > 1)
        and not np.any(np.asarray(inspector.layout.fresh) & (survey.own_share < 1))
    )


def lower_bound(
    model: Objective,
    maker: StateMaker,
    limits: Limits,
    multipliers: Float[np.ndarray, "assets years"],
    work: Float[np.ndarray, "components times"],
    ratio: float,
    effort: float,
) -> float | None:
    """None if too many components differ for a bound of any use.

    `work` is the chance that the best plan works on each component, by which the shares are set. `ratio` is
    what that plan truly comes to, over what it does on the states.
    """
    states, asset_of, costs = maker.states, model.risk.asset_of, model.prices
    multipliers = _among_twins(
        np.where(np.isfinite(limits.max_probability), multipliers, 0), maker.twin, asset_of
    )
    allowance = float(np.sum(multipliers * np.where(multipliers > 0, limits.max_probability, 0)))
    if limits.target_on == "cumulative":
        multipliers = np.cumsum(multipliers[:, ::-1], 1)[:, ::-1]
    discount = np.append(1, model.discount)
    is_open = np.isin(np.arange(len(discount)), [*model.freedom.open_years + 1, *[0] * model.freedom.at_once])

    usage = (np.bincount(maker.twin, work.sum(1)) / np.bincount(maker.twin))[maker.twin]
    usage = (usage + _LEAST_SHARE * usage.max() + _SURE) * model.freedom.reachable.any(1)
    of_visit = share(usage, np.bincount(asset_of, usage)[asset_of])
    fee = (
        costs.campaign * share(usage, usage.sum())
        + np.broadcast_to(costs.visit, model.assets)[asset_of] * of_visit
    )

    alive = states.mass[IN_PLACE, :, 1:].sum((1, 2))
    failing = share(states.mass[IN_PLACE, :, 1 : model.years + 1].sum((1, 2)), alive)
    release = states.repairs.price.min(0) + fee + _RELEASE * costs.failure * failing
    release *= np.minimum(_MOST_RELEASED * costs.failure / np.bincount(asset_of, release + _SURE), 1)[
        asset_of
    ]
    of_others = np.bincount(asset_of, release)[asset_of] - release
    is_alone = np.bincount(asset_of)[asset_of] == 1
    inspection_prices = maker.inspector.shared_prices()
    measures = np.array([edges is not None for edges in states.edges])

    multiples = _MULTIPLES if multipliers.any() else np.ones(1)

    def prices_of(component: int, multiple: float = 1.0) -> RelaxedPrices:
        inspection = np.where(model.freedom.reachable[component], inspection_prices[component], NEVER)
        can_work = is_open & model.freedom.reachable[component].any()
        return RelaxedPrices(
            failure=(costs.failure - of_others[component]) * discount
            + multiple * np.append(0, multipliers[asset_of[component]]),
            fee=np.where(can_work, fee[component] * discount, NEVER),
            detection=inspection[~measures, None] * discount,
            measurement=inspection[measures].min(initial=NEVER) * discount,
            repair=states.repairs.price[:, component, None] * discount,
            release=np.append(discount[1:], 0) * release[component] + NEVER * is_alone[component],
        )

    alike: dict[Hashable, list[int]] = {}
    for component, twin in enumerate(maker.twin.tolist()):
        alike.setdefault(
            (twin, *(part.astype("float32").tobytes() for part in prices_of(component))), []
        ).append(component)
    most = int(min(effort * _STORED / (len(alike) * model.years), effort * _MOST_STORED))
    if most < _FEWEST_STORED:
        return None
    shows_pace = model.count > 1 and maker.inspector.model.system.components.shared_count > 0
    ages_alike = _ages_alike(model)
    total = np.zeros(len(multiples))
    for first, *others in alike.values():
        in_place, new = _lives(states, first, shows_pace)
        prices = [prices_of(first, multiple) for multiple in multiples]
        bound = least_costs(prices, in_place, new if ages_alike else None, most)
        total += (1 + len(others)) * bound
    return float(np.max((min(ratio, 1) - _MARGIN) * total - multiples * allowance).clip(0))


def _among_twins(multipliers: np.ndarray, twin: np.ndarray, asset_of: np.ndarray) -> np.ndarray:
    """Alike assets get the mean of their multipliers, so that one bound serves them all."""
    kind = numbered((*np.sort(twin[asset_of == asset]), *(own > 0)) for asset, own in enumerate(multipliers))
    return np.array([multipliers[kind == one].mean(0) for one in range(kind.max() + 1)])[kind]


def _ages_alike(model: Objective) -> bool:
    """Whether a new life is the same whenever it begins."""
    inspector = model.inspector
    components = inspector.model.system.components
    normals = np.random.default_rng(0).standard_normal((len(components.random), 8, model.count))
    first, last = (
        log_life(components, np.arange(model.count), normals, start)
        for start in (inspector.now, inspector.last)
    )
    return bool(np.allclose(first, last, atol=_MARGIN / 10))


def _lives(states: HiddenStates, component: int, shows_pace: bool) -> tuple[RelaxedLife, RelaxedLife]:
    """The life in place, given that it stands now, and a new one."""
    merged = 1 if shows_pace else _MERGED

    def summed(values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], values.shape[-1] // merged, merged).sum(-1)

    passes_on = states.passes_on[:, :, component]
    in_place = states.mass[IN_PLACE, component] * (np.arange(states.mass.shape[2]) > 0)[:, None]
    of_class = in_place.sum(0) / in_place.sum()
    keeps_nothing = np.allclose(passes_on, passes_on[0, 0, 0])
    new = states.mass[NEW, component] * (passes_on[0, 0, 0] if keeps_nothing else 1)
    lives = []
    for life, mass in enumerate([in_place / in_place.sum(), new]):
        finds = [
            table[life, :, component, 1]
            for table, edges in zip(states.results, states.edges, strict=True)
            if edges is None
        ]
        finds_by_class = share(
            summed(np.reshape(finds, (len(finds), states.mendable.shape[2], *mass.shape)) * mass),
            summed(mass),
        )
        weight = of_class if life == IN_PLACE else np.ones(len(of_class))
        onward = summed(summed(passes_on[:, life]).swapaxes(1, 2) * weight).swapaxes(1, 2)
        roots = summed(mass)[None]
        if (shows_pace, not keeps_nothing)[life]:
            roots = roots * np.eye(roots.shape[2])[:, None]
        if life == NEW:
            roots = share(roots, roots.sum((1, 2), keepdims=True))
        lives.append(RelaxedLife(roots, finds_by_class, share(onward, onward.sum(2, keepdims=True))))
    return lives[IN_PLACE], lives[NEW]
