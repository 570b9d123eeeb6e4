"""Each class of lives as a table over the states of its common factors, and the reading of those tables."""

import itertools
import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float, Int

from jaxrel.core.arrays import Uniforms, each, library, on_host
from jaxrel.core.kernel import Kernel
from jaxrel.core.special import normal_cdf
from jaxrel.deterioration import Process
from jaxrel.lifetime.engines.dbn import fixed, process
from jaxrel.lifetime.engines.dbn.grid import Resolution, loading_of
from jaxrel.lifetime.engines.dbn.life import LifeClass, LifeClasses
from jaxrel.lifetime.engines.stages import source
from jaxrel.lifetime.engines.stages.cells import Cells
from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.grouping import chains
from jaxrel.lifetime.model.history import IMPOSSIBLE
from jaxrel.lifetime.model.record import Rows, padded_size, rows_by_method
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation

_NODES = 128  # of a replicate; reading the tables is cheap, and there is no inner grid
_AT_BOUND = 0.01  # a probit this near to a table's bound is on it


class ClassTables(source.TableSource):
    """The classes' tables over the states of their common factors.

    They hold logarithms and probits. Those are nearly quadratic and linear in the factors, so a cubic reads
    them well.
    """

    components: Components
    component: Int[Array, " classes"]
    kept: Int[Array, "classes random"] | None  # as in `LifeClasses`
    variable: Int[Array, "classes axes"]  # whose common factor each axis is
    log_likelihood: Float[Array, "classes *axes"]
    probit: Float[Array, "classes *axes years"]
    reach: Float[Array, ""]
    row_class: Int[Array, " rows"] | None = None  # a row is a class of lives that began in one year
    row_start: Int[Array, " rows"] | None = None

    def tabulate(
        self, cells: Cells, tuning: None, fineness: float, uniforms: Uniforms, *, rarest: Any = None
    ) -> tuple[source.Tables, None]:
        """The tables interpolated at the nodes, and placed in the calendar. Nothing in them is random."""
        xp = library()
        # Every call has one shape, and so one kernel.
        nodes = cells.nodes.reshape(len(cells.nodes) // self.nodes, self.nodes, -1).astype(
            jnp.result_type(float)
        )
        log_likelihood, by_age = each(lambda some: on_host(_read(self, some)), nodes)
        row_class, start = on_host((self.row_class, self.row_start))
        age = np.arange(by_age.shape[-1]) - start[:, None]
        by_age = by_age.reshape(len(cells.nodes), *by_age.shape[2:]).astype("float32")
        failed = xp.moveaxis(by_age[:, row_class[:, None], age.clip(0)] * (age >= 0), 0, 1)
        log_likelihood = log_likelihood.reshape(len(cells.nodes), -1).T[row_class]
        return source.Tables(log_likelihood[:, :, None], failed[:, :, None], []), None

    def read(self, nodes: Float[Array, "nodes dimension"]) -> tuple[Array, Array]:
        """Each class's log-likelihood and chances by age. A node has the shared, then the kept normals."""
        (classes, *sizes) = self.log_likelihood.shape
        components = self.components
        own_share = components.own_share[self.variable, self.component[:, None]]
        common = nodes[:, : components.shared_count]
        common = jax.vmap(lambda u: components.common(u)[self.variable, self.component[:, None]])(common)
        if self.kept is not None:
            kept = jnp.take_along_axis(self.kept, self.variable, axis=1)
            common += jnp.where(kept >= 0, own_share * nodes[:, components.shared_count + kept], 0)
            own_share = jnp.where(kept >= 0, 0, own_share)
        loading = loading_of(own_share)
        factors = (common / jnp.where(loading > 0, loading, 1) / self.reach).clip(-1, 1)

        corner = jnp.broadcast_to(jnp.arange(classes) * math.prod(sizes), factors.shape[:2])
        offsets = np.zeros(1, "int32")
        weights = jnp.ones((1, *corner.shape))
        for axis, size in enumerate(sizes):
            if size > 1:
                first, cubic = _stencil((factors[..., axis] + 1) / 2 * (size - 1), size)
                stride = math.prod(sizes[axis + 1 :])
                corner = corner + first * stride
                offsets = np.add.outer(offsets, stride * np.arange(4)).ravel()
                weights = (weights[:, None] * cubic).reshape(-1, *corner.shape)

        def read(table: Array) -> Array:
            rows = table.reshape(classes * math.prod(sizes), -1)

            def add(total: Array, term: tuple[Any, Array]) -> tuple[Array, None]:
                return (total + term[1][..., None] * rows[corner + term[0]], None)

            nothing = jnp.zeros((*corner.shape, rows.shape[1]))
            return jax.lax.scan(add, nothing, (offsets.astype("int32"), weights))[0]

        probit = read(self.probit)
        (least, most) = _probit_range()
        # A table's bounds stand for "never" and "certain". Rounding must not let the chance fall with age.
        failed = jnp.where(
            probit < least + _AT_BOUND, 0, jnp.where(probit > most - _AT_BOUND, 1, normal_cdf(probit))
        )
        rising = jax.lax.scan(
            lambda most, now: (jnp.maximum(most, now),) * 2,
            jnp.zeros(corner.shape),
            jnp.moveaxis(jax.lax.stop_gradient(failed), -1, 0),
        )[1]
        failed += jax.lax.stop_gradient(jnp.moveaxis(rising, 0, -1) - failed)
        return read(self.log_likelihood)[..., 0], failed


@Kernel
def _read(tables: ClassTables, nodes: Array) -> tuple[Array, Array]:
    return tables.read(nodes)


def _stencil(place: Array, size: int) -> tuple[Array, Array]:
    """The first of the four states around `place`, and Lagrange's weights for them."""
    first = (jnp.floor(place) - 1).clip(0, size - 4)
    others = itertools.combinations(range(3, -1, -1), 3)
    products = [math.prod(place - first - k for k in three) for three in others]
    return first.astype("int32"), jnp.stack([p / d for p, d in zip(products, (-6, 2, -2, 6), strict=True)])


def _probit_range() -> tuple[float, float]:
    """The probits of the least and the largest chance that the float type can tell from 0 and from 1."""
    return (-36.0, 7.5) if jnp.result_type(float) == jnp.float64 else (-12.0, 4.7)


def classes(
    system: System, observations: Sequence[Observation], until: int
) -> tuple[LifeClasses, np.ndarray]:
    """One life of each class, stacked, knowing what was observed up to `until`; and each life's class.

    A residual that a repair keeps is a common factor of the lives that have it.
    """
    lives, linked = chains(system, observations)
    kinds = system.components.kinds()
    random = system.components.random
    passed_on = sorted({(o, k) for n, life in enumerate(lives) for k, o in enumerate(life.origin) if o != n})
    factor = {normal: number for number, normal in enumerate(passed_on)}
    kept = [tuple(factor.get((origin, k), -1) for k, origin in enumerate(life.origin)) for life in lives]
    found: dict[Hashable, int] = {}
    examples: list[int] = []  # one life of each class
    class_of_life = np.zeros(len(lives), "int32")
    for chain in linked:
        for place, life in enumerate(chain.lives):
            record = tuple(finding._replace(life=0) for finding in chain.findings if finding.life == place)
            class_of_life[life] = found.setdefault((kinds[chain.component], kept[life], record), len(found))
            if len(found) > len(examples):
                examples.append(life)

    methods: dict[str, Any] = {}
    inspections = {}
    for name, rows in rows_by_method(system, observations).items():
        if not getattr(system.methods[name], "whole_structure", True):
            places = [np.flatnonzero(rows.life == life) for life in examples]
            length = padded_size(max(map(len, places)), least=1)
            stacked = jax.tree.map(lambda *own: np.stack(own), *(rows.padded(own, length) for own in places))
            methods[name] = system.methods[name]
            inspections[name] = jax.device_put(stacked).known_until(until)
    one_of_each = LifeClasses(
        components=system.components,
        methods=methods,
        component=jnp.asarray([lives[life].component for life in examples], "int32"),
        kept=jnp.asarray([kept[life] for life in examples], "int32") if factor else None,
        inspections=inspections,
        years=system.years,
        common=tuple(
            name
            for k, name in enumerate(random)
            if name in system.components.shared_layout or any(k == variable for _, variable in factor)
        ),
        dimension=system.components.shared_count + len(factor),
    )
    return one_of_each, class_of_life


@Kernel
def tabulate(lives: LifeClasses, resolution: Resolution) -> ClassTables:
    """Solve each class's network at this `resolution`."""
    is_process = isinstance(lives.components.law, Process)
    table = partial(process.table, process.roles(lives)) if is_process else fixed.table
    least, most = _probit_range()

    def one(of_class: tuple[Array, dict[str, Rows], Array | None]) -> tuple[Array, Array, Array]:
        life = LifeClass(lives, *of_class)
        (fit, failed), variable = table(life, resolution)
        # Where the likelihood has underflowed, a cliff would make the cubic overshoot.
        possible = ~(fit < IMPOSSIBLE / 2)
        fit = jnp.where(possible, fit, jnp.min(fit, where=possible, initial=-IMPOSSIBLE))
        fit = jnp.where(life.observed, jnp.where(possible.any(), fit, IMPOSSIBLE), 0)
        never = failed <= normal_cdf(least)
        certain = failed >= normal_cdf(most)
        probit = ndtri(jnp.where(never | certain, 0.5, failed))
        return variable, fit, jnp.where(never, least, jnp.where(certain, most, probit))

    variable, fit, probit = jax.lax.map(one, (lives.component, lives.inspections, lives.kept))
    reach = jnp.asarray(resolution.common_reach, float)
    nodes = _NODES if lives.dimension else 1
    return ClassTables(
        nodes=nodes,
        dimension=lives.dimension,
        groups=1,
        speed=0.0,
        components=lives.components,
        component=lives.component,
        kept=lives.kept,
        variable=variable,
        log_likelihood=fit,
        probit=probit,
        reach=reach,
    )
