"""Each class of lives as a table over the states of its shared factors, and the reading of those tables."""

import itertools
import math
from collections.abc import Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float, Int

from jaxrel.core.special import normal_cdf
from jaxrel.deterioration import Process
from jaxrel.lifetime.engines.dbn import fixed, process
from jaxrel.lifetime.engines.dbn.grid import Resolution, loading_of
from jaxrel.lifetime.engines.dbn.life import Life, Lives, Visits
from jaxrel.lifetime.engines.factors import source
from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.grouping import Finding, chains, stack_findings
from jaxrel.lifetime.model.history import IMPOSSIBLE
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Method, Observation

_NODES = 256


class Tables(source.Source):
    """Logarithms and probits are nearly quadratic and linear in the factors, so a cubic reads them well."""

    components: Components
    component: Int[Array, " classes"]
    kept: Int[Array, "classes random"] | None  # as in `Lives`
    variable: Int[Array, "classes axes"]  # whose shared factor each axis is
    log_likelihood: Float[Array, "classes *axes"]
    probit: Float[Array, "classes *axes years"]
    reach: Float[Array, ""]

    def tabulate(self, key: Array, nodes: Array, grid: Array, tuning: None) -> source.Tables:
        log_likelihood, failed = self.read(nodes)
        return source.Tables(log_likelihood[:, :, None], failed[:, :, None], None)

    def read(self, nodes: Float[Array, "nodes dimension"]) -> tuple[Array, Array]:
        """Each class's log-likelihood and chances by age. A node has the shared, then the kept normals."""
        (classes, *sizes), components = self.log_likelihood.shape, self.components
        own_share = components.own_share[self.variable, self.component[:, None]]
        shared = nodes[:, : components.shared_count]
        common = jax.vmap(lambda u: components.common(u)[self.variable, self.component[:, None]])(shared)
        if self.kept is not None:
            kept = jnp.take_along_axis(self.kept, self.variable, axis=1)
            common += jnp.where(kept >= 0, own_share * nodes[:, components.shared_count + kept], 0)
            own_share = jnp.where(kept >= 0, 0, own_share)
        loading = loading_of(own_share)
        factors = (common / jnp.where(loading > 0, loading, 1) / self.reach).clip(-1, 1)

        corner = jnp.broadcast_to(jnp.arange(classes) * math.prod(sizes), factors.shape[:2])
        offsets, weights = np.zeros(1, "int32"), jnp.ones((1, *corner.shape))
        for axis, size in enumerate(sizes):
            if size > 1:
                first, cubic = _stencil((factors[..., axis] + 1) / 2 * (size - 1), size)
                stride = math.prod(sizes[axis + 1 :])
                corner, offsets = (
                    corner + first * stride,
                    np.add.outer(offsets, stride * np.arange(4)).ravel(),
                )
                weights = (weights[:, None] * cubic).reshape(-1, *corner.shape)

        def read(table: Array) -> Array:
            rows = table.reshape(classes * math.prod(sizes), -1)
            add = lambda total, term: (total + term[1][..., None] * rows[corner + term[0]], None)
            nothing = jnp.zeros((*corner.shape, rows.shape[1]))
            return jax.lax.scan(add, nothing, (offsets.astype("int32"), weights))[0]

        probit, (least, most) = read(self.probit), _probit_range()
        # A table's bounds stand for "never" and "certain". Rounding must not let the chance fall with age.
        failed = jnp.where(probit < least + 0.01, 0, jnp.where(probit > most - 0.01, 1, normal_cdf(probit)))
        rising = jax.lax.scan(
            lambda most, now: (jnp.maximum(most, now),) * 2,
            jnp.zeros(corner.shape),
            jnp.moveaxis(jax.lax.stop_gradient(failed), -1, 0),
        )[1]
        return read(self.log_likelihood)[..., 0], failed + jax.lax.stop_gradient(
            jnp.moveaxis(rising, 0, -1) - failed
        )


def _stencil(place: Array, size: int) -> tuple[Array, Array]:
    """The first of the four states around `place`, and Lagrange's weights for them."""
    first = (jnp.floor(place) - 1).clip(0, size - 4)
    others = itertools.combinations(range(3, -1, -1), 3)
    products = [math.prod(place - first - k for k in three) for three in others]
    return first.astype("int32"), jnp.stack([p / d for p, d in zip(products, (-6, 2, -2, 6), strict=True)])


def _probit_range() -> tuple[float, float]:
    return (-36.0, 7.5) if jnp.result_type(float) == jnp.float64 else (-12.0, 4.7)


def classes(system: System, observations: Sequence[Observation], until: int) -> tuple[Lives, np.ndarray]:
    """One life of each class, stacked, knowing what was observed up to `until`; and each life's class.

    An own normal that a repair keeps is a common factor of the lives that have it.
    """
    lives, linked = chains(system, observations)
    kinds, random = system.components.kinds(), system.components.random
    passed_on = sorted({(o, k) for n, life in enumerate(lives) for k, o in enumerate(life.origin) if o != n})
    factor = {normal: number for number, normal in enumerate(passed_on)}
    found: dict[tuple[int, tuple[int, ...], tuple[Finding, ...]], tuple[int, int]] = {}
    class_of_life = np.zeros(len(lives), "int32")
    for chain in linked:
        for place, life in enumerate(chain.lives):
            kept = tuple(factor.get((origin, k), -1) for k, origin in enumerate(lives[life].origin))
            key = (
                kinds[chain.component],
                kept,
                tuple(f._replace(life=0) for f in chain.findings if f.life == place),
            )
            class_of_life[life] = found.setdefault(key, (len(found), chain.component))[0]

    findings = stack_findings(system, observations, [record for _, _, record in found], least=1)
    visits = {name: Visits(f.age.astype("int32"), f.outcome, f.year <= until) for name, f in findings.items()}
    stacked = Lives(
        components=system.components,
        methods={name: m for name, m in system.methods.items() if name in visits and isinstance(m, Method)},
        component=jnp.asarray([component for _, component in found.values()], "int32"),
        kept=jnp.asarray([kept for _, kept, _ in found], "int32") if factor else None,
        visits=jax.tree.map(jnp.asarray, visits),
        years=system.years,
        shared=tuple(
            name
            for k, name in enumerate(random)
            if name in system.components.shared_layout or any(k == variable for _, variable in factor)
        ),
        dimension=system.components.shared_count + len(factor),
    )
    return stacked, class_of_life


@eqx.filter_jit
def tabulate(lives: Lives, resolution: Resolution) -> Tables:
    is_process = isinstance(lives.components.law, Process)
    table = partial(process.table, process.roles(lives)) if is_process else fixed.table
    least, most = _probit_range()

    def one(own: tuple[Array, dict[str, Visits], Array | None]) -> tuple[Array, Array, Array]:
        life = Life(lives, *own)
        (fit, failed), variable = table(life, resolution)
        # Where the likelihood has underflowed, a cliff would make the cubic overshoot.
        possible = ~(fit < IMPOSSIBLE / 2)
        fit = jnp.where(possible, fit, jnp.min(fit, where=possible, initial=-IMPOSSIBLE))
        fit = jnp.where(life.observed, jnp.where(possible.any(), fit, IMPOSSIBLE), 0)
        never, certain = failed <= normal_cdf(least), failed >= normal_cdf(most)
        probit = ndtri(jnp.where(never | certain, 0.5, failed))
        return variable, fit, jnp.where(never, least, jnp.where(certain, most, probit))

    variable, fit, probit = jax.lax.map(one, (lives.component, lives.visits, lives.kept))
    reach = jnp.asarray(resolution.shared_reach, float)
    nodes = _NODES if lives.dimension else 1
    return Tables(
        nodes,
        lives.dimension,
        1,
        1,
        lives.components,
        lives.component,
        lives.kept,
        variable,
        fit,
        probit,
        reach,
    )
