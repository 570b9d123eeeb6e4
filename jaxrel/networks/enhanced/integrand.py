"""An envelope as a pure function of standard normals, for one cell: one state of each enumerated node.

The enumerated nodes are the inputs and the random outputs. Such an output is drawn within its bin and
weighted by the bin's probability, so an unlikely cell gets as many samples as a likely one.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.special import as_float, log_normal_mass
from jaxrel.networks.discrete.discretisation import Grid, normal_between, value_inside
from jaxrel.networks.discrete.graph import lineage
from jaxrel.networks.enhanced.declarations import Declaration, NodeRule
from jaxrel.networks.enhanced.envelopes import Envelope, is_computed

_OPEN = 1e3  # the standard normal of an open end; infinity would spoil gradients


class _NodeStep(eqx.Module):
    """One node of an envelope: its parents by their places, and the span of its standard normals."""

    rule: NodeRule | None  # none for an input
    grid: Grid | None
    parents: tuple[int, ...] = eqx.field(static=True)
    normals: tuple[int, int] = eqx.field(static=True)
    kept: bool = eqx.field(static=True)


class Integrand(eqx.Module):
    """An envelope's function of standard normals.

    It holds no names, so envelopes of one form share a kernel.
    """

    steps: tuple[_NodeStep, ...]
    dimension: int = eqx.field(static=True)
    weighted: int = eqx.field(static=True)  # the weight depends on this many normals, which come first
    hides: bool = eqx.field(static=True)  # whether any hidden node is random

    def __init__(
        self,
        envelope: Envelope,
        nodes: Mapping[str, Declaration],
        rules: Mapping[str, NodeRule],
        grids: Mapping[str, Grid],
    ) -> None:
        names = [*envelope.inputs, *envelope.members]
        within = dict.fromkeys(envelope.inputs, ()) | {name: nodes[name].parents for name in envelope.members}
        used = {parent for parents in within.values() for parent in parents}
        sizes = {name: int(name in grids) for name in envelope.inputs}
        sizes |= {name: rules[name].normals * (name in used) for name in envelope.members}
        random = [name for name in envelope.outputs if not is_computed(rules[name])]
        first = lineage(within, [parent for name in random for parent in within[name]])
        spans = {}
        self.dimension = 0
        for name in dict.fromkeys([*first, *names]):
            spans[name] = self.dimension, self.dimension + sizes[name]
            self.dimension += sizes[name]
        self.weighted = sum(sizes[name] for name in first)
        self.hides = any(sizes[name] for name in envelope.members if name not in envelope.outputs)
        self.steps = tuple(
            _NodeStep(
                rules[name] if name in envelope.members else None,
                jax.tree.map(as_float, grids.get(name)),
                tuple(names.index(parent) for parent in within[name]),
                spans[name],
                name in envelope.outputs,
            )
            for name in names
        )

    @property
    def computed(self) -> list[Array | None]:
        """For each computed output its edges, or None if it is a limit state."""
        steps = [step for step in self.steps if step.kept and step.rule and is_computed(step.rule)]
        return [step.grid.edges if step.grid else None for step in steps]

    def __call__(
        self, cell: Int[Array, " enumerated"], u: Float[Array, " dimension"]
    ) -> tuple[Float[Array, " random"], Float[Array, " computed"]]:
        """The logarithm of each random output's weight, and the values of the computed outputs."""
        values: list[Any] = []
        states = iter(cell)
        log_weights = []
        results = []
        for step in self.steps:
            parents = [values[n] for n in step.parents]
            normals = u[slice(*step.normals)]
            if step.rule is None:
                value = value_inside(step.grid, next(states), normals[0]) if step.grid else next(states)
            elif not step.kept or is_computed(step.rule):
                value = step.rule.value(parents, normals)
                results += [value] if step.kept else []
                value = (value <= 0).astype("int32") if step.rule.form == "limit state" else value
            elif step.grid is None:
                value = next(states)
                log_weights.append(step.rule.log_probabilities(parents)[value])
            else:
                log_mass, value = _within_bin(
                    step.rule.given(parents), step.grid.edges, next(states), normals
                )
                log_weights.append(log_mass)
            values.append(value)
        return as_float(log_weights), as_float(results)


def _within_bin(marginal: Any, edges: Array, index: Array, position: Array) -> tuple[Array, Array | None]:
    """ln of the bin's probability, and a value in it if one is needed."""
    places = index + jnp.array([-1, 0])
    closed = (places >= 0) & (places < len(edges))
    bounds = edges[places.clip(0, len(edges) - 1)]
    low, high = jnp.where(closed, marginal.to_normal(bounds).clip(-_OPEN, _OPEN), as_float([-_OPEN, _OPEN]))
    # Reversed ends mean a parameter out of range, such as a negative std.
    log_mass = jnp.where(low <= high + 1e-3, log_normal_mass(low, high), jnp.nan)
    if position.size == 0:
        return log_mass, None
    value = marginal.from_normal(normal_between(low, high, position[0]))
    return log_mass, jnp.clip(value, *jnp.where(closed, bounds, as_float([-jnp.inf, jnp.inf])))
