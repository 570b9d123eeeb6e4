"""A continuous girder whose sections lose steel (Schneider 2019, section 6.5.1.4)."""

import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.errors import require, require_count, unknown
from jaxrel.core.special import as_float
from jaxrel.structures.hinges import Strength, collapse_load
from jaxrel.structures.structure import Members, Structure, member_list
from jaxrel.variables.marginal import parameter
from jaxrel.variables.vector import Values

MAX_SPANS = 30
MAX_SECTIONS = 2000
_LEAST_STEPS = 20  # in a span: a hinge half a step from its place then adds under 0.4 % to the total load


class Girder(Structure):
    """A continuous girder. The capacity is the traffic load per length that collapses it on the worst spans.

    It is cut into sections, numbered from 1, and each section into parts. The members are named "deck-1",
    "deck-2" and so on, and their damage is the share of steel lost, from 0 to 1. Units are any consistent
    ones.

    Args:
        spans: Their lengths.
        section_length: That of a section.
        sagging: The plastic moment in the spans: one number, one for each span, or one for each section.
        hogging: That over the piers: one number, one for the sections nearest each inner pier, or one for
            each section.
        parts: For each part of a section, such as `"deck"`, the shares of the sagging and of the hogging
            moment that go when all its steel is lost.
        dead_load: Per length.
        members: The components of each member, by name. By default each component is a member.
    """

    sagging: Float[Array, " sections"]
    hogging: Float[Array, " sections"]
    shares: Float[Array, "parts 2"]
    dead_load: Array
    step: float = eqx.field(static=True)  # between the points at which a hinge may form
    steps: tuple[int, ...] = eqx.field(static=True)  # in each span

    def __init__(
        self,
        spans: Sequence[float],
        *,
        section_length: float,
        sagging: ArrayLike | Sequence[float],
        hogging: ArrayLike | Sequence[float],
        parts: Mapping[str, tuple[float, float]],
        dead_load: ArrayLike = 0.0,
        members: Members | None = None,
    ) -> None:
        counts = _sections(self, spans, section_length)
        self.sagging = self._by_section("sagging", sagging, np.repeat(np.arange(len(counts)), counts), "span")
        piers = np.cumsum(counts)[:-1]
        centres = np.arange(sum(counts)) + 0.5
        nearest = np.searchsorted((piers[1:] + piers[:-1]) / 2, centres)
        self.hogging = self._by_section("hogging", hogging, nearest, "inner pier")
        require(isinstance(parts, Mapping) and len(parts) > 0, "Girder: parts must name at least one part")
        self.shares = parameter(self, "the shares of the parts", list(parts.values()))
        require(self.shares.shape[1:] == (2,), "Girder: give each part its sagging and its hogging share")
        require(self.shares >= 0, "Girder: a part's share must not be negative")
        require(self.shares.sum(0) <= 1 + 1e-6, "Girder: the parts' shares of a moment add up to more than 1")
        self.dead_load = parameter(self, "dead_load", dead_load)
        require(
            self.dead_load.shape == () and self.dead_load >= 0, "Girder: dead_load is one number from 0 up"
        )
        split = math.ceil(_LEAST_STEPS / min(counts))
        self.step = float(section_length) / split
        self.steps = tuple(count * split for count in counts)

        names = [f"{part}-{section + 1}" for part in parts for section in range(sum(counts))]
        given = dict(member_list(members) or ())
        for name in given.keys() - set(names):
            require(False, f"Girder: {unknown('member', name, names)}")
        self.members = tuple((name, given.get(name, (name,))) for name in names)
        self.variables = None

    def _by_section(self, name: str, given: object, owner: np.ndarray, kind: str) -> Array:
        moments = parameter(self, name, given)
        owners = int(owner.max()) + 1
        require(moments >= 0, f"Girder: {name} must not be negative")
        require(
            moments.shape in ((), (owners,), owner.shape),
            f"Girder: {name} needs one number, one for each {kind} ({owners}) or one for each section "
            f"({len(owner)}), not {moments.size}",
        )
        return moments[owner] if moments.shape == (owners,) else jnp.broadcast_to(moments, owner.shape)

    def capacity(self, state: Array, v: Values) -> Array:
        return self._collapse_load(state, jnp.asarray(True))

    def capacity_or_estimate(self, state: Array, v: Values, exact: Array) -> Array:
        if type(self).capacity is not Girder.capacity:  # a subclass has its own
            return self.capacity(state, v)
        return self._collapse_load(state, exact)

    def _collapse_load(self, state: Array, exact: Array) -> Array:
        # A damage above 1 is no share of steel: it comes from a law that does not suit a girder.
        lost = jnp.where(state > 1, jnp.nan, as_float(state).clip(0))
        by_part = jnp.split(lost, len(self.shares))

        def left(moments: Array, shares: Array) -> Array:
            gone = sum(share * part for share, part in zip(shares, by_part, strict=True))
            return (moments * self.step**-2 * (1 - gone)).clip(0)

        sagging = left(self.sagging, self.shares[:, 0])
        hogging = left(self.hogging, self.shares[:, 1])
        return collapse_load(
            self.steps, Strength(sagging, hogging, self.dead_load[None], as_float(exact)[None])
        )

    @property
    def continuous(self) -> bool:
        return True


def _sections(owner: Girder, spans: Sequence[float], section_length: float) -> list[int]:
    """The number of sections in each span."""
    lengths = parameter(owner, "spans", spans, positive=True)
    require(lengths.ndim == 1, "Girder: spans must be a list of lengths")
    require_count("Girder: the number of spans", len(lengths), 1, MAX_SPANS)
    require(parameter(owner, "section_length", section_length, positive=True).shape == (), "give one length")
    counts = np.asarray(spans, float) / section_length
    for span, count in zip(spans, counts, strict=True):
        whole = abs(count - round(count)) < 1e-4 * count
        require(whole, f"Girder: a span of {span:g} is no whole number of sections of {section_length:g}")
    require_count("Girder: the number of sections", np.round(counts).sum(), 1, MAX_SECTIONS)
    return [round(count) for count in counts]
