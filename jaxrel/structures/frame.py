"""A plane or space frame, whose capacity is the load factor at plastic collapse."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from threadpoolctl import threadpool_limits

from jaxrel.core.arrays import on_device
from jaxrel.core.errors import is_traced, require, unknown
from jaxrel.core.special import as_float
from jaxrel.core.trees import gradient_refused
from jaxrel.structures.bars import STRAIGHT, Bar, Tube
from jaxrel.structures.elastic import stress_factors
from jaxrel.structures.layout import Forces, FrameError, FrameLayout
from jaxrel.structures.limit_analysis import (
    NEARLY_EXACT,
    PERMANENT,
    ROUGH,
    LimitAnalysis,
    Mechanism,
    collapse_load,
)
from jaxrel.structures.mechanisms import Mechanisms, distinct
from jaxrel.structures.structure import Members, Structure, member_list, names_of, scattered, with_scatter
from jaxrel.variables.vector import Values

SCATTER_OF_TUBES = 0.15
_ALL_STATES = 2**15  # states times load cases times bars, up to which every state is solved at the start
_FEW_MEMBERS = 10  # or, in a plane frame of plain bars, so many members
_LARGE = 2**19  # members times load cases times bars


class FrameModel:
    """What the host knows of a frame: its linear programme, and the states that have been solved."""

    def __init__(
        self,
        layout: FrameLayout,
        cases: list[np.ndarray],
        permanent: np.ndarray,
        members: np.ndarray,
        titles: list[str],
    ) -> None:
        self.layout, self.cases, self.permanent, self.members = layout, cases, permanent, members
        self.titles = titles  # of the load cases
        self._analysis = LimitAnalysis(layout, cases, permanent)
        self._loads: dict[bytes, float] = {}

    def mechanisms(self, state: Bool[np.ndarray, " members"], **options: Any) -> list[Mechanism]:
        """Some of one state's, weakest first. The `options` are those of `LimitAnalysis.mechanisms`."""
        lost = np.zeros(len(self.layout.bars), bool)
        lost[self.members] = state
        return self._analysis.mechanisms(lost, **options)

    def loads(self, states: Any) -> np.ndarray:
        """The load factor of each state, along the last axis. None is solved twice."""
        rows = np.asarray(states, bool).reshape(-1, len(self.members))
        keys, first, which = np.unique(names_of(rows), return_index=True, return_inverse=True)
        for key, row in zip(keys.tolist(), first, strict=True):
            if key not in self._loads:
                self._loads[key] = collapse_load(self.mechanisms(rows[row]))
        return np.array([self._loads[key] for key in keys.tolist()])[which].reshape(np.shape(states)[:-1])

    @property
    def is_large(self) -> bool:
        """Whether single losses are solved only under the load cases that pull and push each member most."""
        return len(self.cases) > 2 and len(self.members) * len(self.cases) * len(self.layout.bars) > _LARGE

    @functools.cached_property
    def intact(self) -> list[Mechanism]:
        """That of each load case which has one, weakest first."""
        nothing = np.zeros(len(self.members), bool)
        found = [m for case in range(len(self.cases)) for m in self.mechanisms(nothing, cases=[case])]
        return sorted(found, key=lambda mechanism: mechanism.factor)

    @functools.cached_property
    def single_losses(self) -> list[Mechanism]:
        """The mechanisms of the intact frame, and of each member's loss alone."""
        found = list(self.intact)
        with threadpool_limits(1):  # the matrices are small, and idle threads would spin
            for state, bar in zip(np.eye(len(self.members), dtype=bool), self.members, strict=True):
                by_force = sorted(self.intact, key=lambda mechanism: mechanism.axial[bar])
                cases = sorted({by_force[0].case, by_force[-1].case}) if self.is_large else None
                found += self.mechanisms(
                    state, tolerance=ROUGH if self.is_large else NEARLY_EXACT, cases=cases
                )
        return found

    @functools.cached_property
    def partner(self) -> np.ndarray:
        """For each member, another that goes on from it in a line through a node that is free to slide, such
        as the middle of an X; or else itself.
        """
        layout = self.layout
        along = layout.axes / layout.lengths[:, None]
        number = {bar: member for member, bar in enumerate(self.members.tolist())}
        partner = np.arange(len(self.members))
        bars_at = np.bincount(layout.ends.ravel(), minlength=len(layout.nodes))
        for node in np.flatnonzero(np.isin(bars_at, (2, 4)) & ~layout.held.any(1)):
            bars = np.flatnonzero((layout.ends == node).any(1))
            away = along[bars] * np.where(layout.ends[bars, 0] == node, 1, -1)[:, None]
            opposite = away @ away.T < -STRAIGHT
            for one, other in bars[np.argwhere(opposite)].tolist() if (opposite.sum(1) == 1).all() else ():
                if one in number and other in number:
                    partner[number[one]] = number[other]
        return partner

    @functools.cached_property
    def stress_factors(self) -> np.ndarray | None:
        return stress_factors(self.layout, self.cases, self.members) if self.layout.is_tube.all() else None


class Frame(Structure):
    """A rigid-plastic frame or truss. The capacity is the factor on its `load` at collapse.

    A lost bar carries nothing. Units are any consistent ones; with a `Tube` they are metres and newtons.

    Args:
        nodes: By name, their x and y in a plane frame, where y is up. In a space frame x, y and z, which is
            up.
        bars: By name, each `Bar` or `Tube`. Their strengths and sections may be differentiated.
        supports: By node: `"fixed"`, `"pinned"`, `"roller"` (holds it up), `"wall-roller"` (holds x), or the
            directions that are held, such as `"x y z rz"`.
        load: By node, the forces along the axes, and perhaps the moments about them; in a plane frame one,
            anticlockwise. With a list of such loads, the worst counts.
        permanent: Forces in the same form, which are not multiplied. The tubes' own weight is added.
        members: The components of each bar that can be lost. By default each bar is the component of its
            name.
        directions: Angles in degrees, by each of which every load is turned about the vertical. In a plane
            frame they are 0 or 180.
        scatter: The coefficient of variation of a lognormal factor of mean 1 on all capacities. By default
            it is 0.15 if any bar is a tube, and otherwise 0.
        intact: The capacity of the intact frame from a pushover. All capacities are scaled to agree with it.
    """

    model: FrameModel = eqx.field(static=True)
    relative: Float[Array, "bars 7"] | None  # ones, with the gradient of ln of each strength
    scale: Array
    every_state: Mechanisms | None  # of a small frame: enough to be exact

    def __init__(
        self,
        *,
        nodes: Mapping[Any, Sequence[float]],
        bars: Mapping[Any, Bar | Tube],
        supports: Mapping[Any, str],
        load: Forces | Sequence[Forces],
        permanent: Forces | None = None,
        members: Members | None = None,
        directions: Sequence[float] = (0,),
        scatter: Any = None,
        intact: float | None = None,
    ) -> None:
        self.members = member_list({name: [name] for name in bars} if members is None else members)
        with jax.core.eval_context():
            layout = FrameLayout(nodes, bars, supports)
            given = [
                layout.forces("load", forces) for forces in ([load] if isinstance(load, Mapping) else load)
            ]
            cases = [_turned(layout, forces, angle) for forces in given for angle in directions]
            require(len(cases) > 0, "Frame: give at least one load, and one direction")
            loads = [f"load {number + 1}" if len(given) > 1 else "the load" for number in range(len(given))]
            titles = [
                load + f" at {angle:g}°" * (list(directions) != [0]) for load in loads for angle in directions
            ]
            self.model = FrameModel(
                layout,
                cases,
                layout.forces("permanent", permanent or {}),
                _bars_of(layout, self.members),
                titles,
            )
        count = len(self.model.members)
        unharmed = self.model.intact
        _require_sound(layout, unharmed)
        self.variables = with_scatter(SCATTER_OF_TUBES * layout.is_tube.any() if scatter is None else scatter)
        require(intact is None or intact > 0, f"Frame: intact must be a capacity above zero, not {intact}")
        differentiated = is_traced([list(vars(bar).values()) for bar in bars.values()])
        self.relative = layout.relative_strengths(bars) if differentiated else None
        self.scale = as_float(1 if intact is None else intact / unharmed[0].factor)
        self.every_state = None
        is_quick = layout.plane and count <= _FEW_MEMBERS and not layout.is_tube.any()
        if is_quick or 2**count * len(cases) * len(bars) <= _ALL_STATES:
            states = np.arange(2**count)[:, None] >> np.arange(count) & 1 == 1
            self.every_state = self.bounded_by(
                m for state in states for m in self.model.mechanisms(state)[:1]
            )

    def capacity(self, state: Array, v: Values) -> Array:
        if self.every_state is not None:
            return self.every_state.capacity(jnp.asarray(state), v)
        if not is_traced(state):
            if is_traced(self.relative):
                return self.bounded_by(self.model.mechanisms(np.asarray(state, bool))[:1]).capacity(state, v)
            return scattered(self.scale * self.model.loads(state), v)
        # Under the user's own jit or vmap the states are not known yet, so the host solves their batch later.
        like = jnp.zeros(())
        kind, model = like.dtype, self.model
        loads = jax.pure_callback(
            lambda states: model.loads(states).astype(kind), like, state, vmap_method="expand_dims"
        )
        loads = loads if self.relative is None else gradient_refused(loads, self.relative.sum())
        return scattered(self.scale * loads, v)

    @property
    def stress_factors(self) -> np.ndarray | None:
        return self.model.stress_factors

    def bounded_by(self, mechanisms: Iterable[Mechanism], *, partners: bool = False) -> Mechanisms:
        """The frame as some of its mechanisms, which is exact in the states that they came from.

        Args:
            mechanisms: From `model.mechanisms`.
            partners: Whether the loss of a member also frees the one in line with it. The result is then
                an estimate, and no bound.
        """
        xp = jnp if is_traced(self.relative, self.scale) else np
        found, padded = distinct(mechanisms)
        members, partner = self.model.members, self.model.partner
        work = fixed = np.array([mechanism.work.sum(1) for mechanism in found])
        if is_traced(self.relative):
            work = (np.array([mechanism.work for mechanism in found]) * self.relative).sum(2)
        of_gravity = np.array([mechanism.case == PERMANENT for mechanism in found])
        rest = work @ ~np.isin(np.arange(work.shape[1]), members)
        rest = rest - np.where(of_gravity, 1, [mechanism.of_permanent for mechanism in found])
        terms = work[:, members]
        partners = partners and bool((partner != np.arange(len(partner))).any())
        if partners:  # a freed member still bends, as much as either of the two does
            bending = np.array([mechanism.bending[members] for mechanism in found])
            kept = np.maximum(bending, bending[:, partner]) / fixed[:, members].clip(1e-30)
            kept = np.where(of_gravity[:, None], 1, kept.clip(max=1))
            terms = xp.concatenate([terms * kept, terms * (1 - kept)], 1)
        scale = xp.where(of_gravity, 1, xp.asarray(self.scale))
        arrays = (terms.T * scale)[:, padded], (rest * scale)[padded], of_gravity[padded]
        tied = partner.astype("int32") if partners else None
        return Mechanisms(self.members, self.variables, *on_device((*arrays, tied)))

    def with_single_losses(self) -> Mechanisms:
        """Mechanisms that are exact for the intact frame and for each single loss, or better."""
        return self.every_state or self.bounded_by(self.model.single_losses)


def _turned(layout: FrameLayout, forces: np.ndarray, angle: float) -> np.ndarray:
    require(np.isfinite(angle), f"a direction must be an angle in degrees, not {angle!r}")
    cos, sin = round(math.cos(math.radians(angle)), 15), round(math.sin(math.radians(angle)), 15)
    if layout.plane:
        require(angle % 180 == 0, f"the directions of a plane frame are 0 and 180, not {angle:g}")
        return forces * [cos, 1, 1, 1, 1, cos]
    return (forces.reshape(-1, 3) @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])).reshape(
        forces.shape
    )


def _bars_of(layout: FrameLayout, members: Any) -> np.ndarray:
    index = {name: i for i, name in enumerate(layout.bars)}
    require(len(members) > 0, "a frame needs a bar that can be lost: list members")
    for name, _ in members:
        if name not in index:
            raise FrameError(f"Frame: members: {unknown('bar', name, index)}")
    return np.array([index[name] for name, _ in members])


def _require_sound(layout: FrameLayout, intact: list[Mechanism]) -> None:
    require(len(intact) > 0, "the intact frame never collapses: give its bars a tension strength")
    if collapse_load(intact) > 0:
        return
    node = list(layout.nodes)[intact[0].node]
    cause = "it is a mechanism" if intact[0].factor == 0 else "the permanent load is too much"
    raise FrameError(
        f"the intact frame carries no load: {cause}, and node {node!r} gives way. Check the supports and the "
        "bars at that node, and give a moment to bars that are not pinned",
        "node",
        node,
    )
