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
from jaxrel.lifetime.components import Components
from jaxrel.lifetime.conditional import Source
from jaxrel.lifetime.dbn import fixed, process
from jaxrel.lifetime.dbn.grid import Resolution, loading_of
from jaxrel.lifetime.dbn.life import Life, Lives, Visits
from jaxrel.lifetime.hierarchical.tasks import sort_lives
from jaxrel.lifetime.history import IMPOSSIBLE
from jaxrel.lifetime.record import padded_size
from jaxrel.lifetime.system import System
from jaxrel.observations import Method, Observation, Outcome


class Tables(Source):
    """Logarithms and probits are nearly quadratic and linear in the factors, so a cubic reads them well."""

    components: Components
    component: Int[Array, " classes"]
    variable: Int[Array, "classes axes"]  # whose shared factor each axis is
    log_likelihood: Float[Array, "classes *axes"]
    probit: Float[Array, "classes *axes years"]
    reach: Float[Array, ""]

    def __call__(self, key: Array, shared: Array, campaigns: dict[str, Array]) -> tuple[Array, Array]:
        (classes, *sizes), components = self.log_likelihood.shape, self.components
        loading = loading_of(components.own_share[self.variable, self.component[:, None]])
        common = jax.vmap(lambda u: components.common(u)[self.variable, self.component[:, None]])(shared)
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


def classes(system: System, observations: Sequence[Observation], until: int) -> tuple[Lives, Array]:
    """One life of each class, stacked, knowing what was observed up to `until`; and each life's class."""
    tasks = itertools.chain(*sort_lives(system, observations))
    found = [(component, *item) for component, records in tasks for item in records.items()]
    methods, visits = {}, {}
    for name, method in system.methods.items():
        records = [[term for term in record if term.method == name] for _, record, _ in found]
        if isinstance(method, Method) and any(records):
            # Padding repeats a real visit, so that it cannot put NaN into a gradient.
            length, spare = padded_size(max(map(len, records)), 1), next(filter(None, records))[:1]
            padded = np.array([own + (own[:1] or spare) * (length - len(own)) for own in records], object)
            _, year, age, result, value = padded.transpose(2, 0, 1)
            counted = (np.arange(length) < np.array([[len(own)] for own in records])) & (year <= until)
            outcome = Outcome(result != "none", result == "measured", value.astype(float))
            methods[name] = method
            visits[name] = jax.tree.map(jnp.asarray, Visits(age.astype("int32"), outcome, counted))
    number = {life: i for i, (_, _, lives) in enumerate(found) for life in lives}
    component = jnp.asarray([component for component, _, _ in found], "int32")
    stacked = Lives(system.components, methods, component, visits, system.years)
    return stacked, jnp.asarray([number[life] for life in sorted(number)], "int32")


@eqx.filter_jit
def tabulate(lives: Lives, class_of_life: Array, resolution: Resolution) -> Tables:
    is_process = isinstance(lives.components.law, Process)
    table = partial(process.table, process.roles(lives)) if is_process else fixed.table
    least, most = _probit_range()

    def one(own: tuple[Array, dict[str, Visits]]) -> tuple[Array, Array, Array]:
        life = Life(lives, *own)
        (fit, failed), variable = table(life, resolution)
        # Where the likelihood has underflowed, a cliff would make the cubic overshoot.
        possible = ~(fit < IMPOSSIBLE / 2)
        fit = jnp.where(possible, fit, jnp.min(fit, where=possible, initial=-IMPOSSIBLE))
        fit = jnp.where(life.observed, jnp.where(possible.any(), fit, IMPOSSIBLE), 0)
        never, certain = failed <= normal_cdf(least), failed >= normal_cdf(most)
        probit = ndtri(jnp.where(never | certain, 0.5, failed))
        return variable, fit, jnp.where(never, least, jnp.where(certain, most, probit))

    variable, fit, probit = jax.lax.map(one, (lives.component, lives.visits))
    reach = jnp.asarray(resolution.shared_reach, float)
    return Tables(class_of_life, lives.components, lives.component, variable, fit, probit, reach)
