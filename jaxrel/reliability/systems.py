"""Systems of limit states: how their components combine, and bounds and estimates from FORM on each.

A system is itself a limit state, for any method. Its components are limit states, each of which may give one
number or an array of them; they are numbered from 0 in that order.
"""

import dataclasses
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.errors import ReliabilityError, is_traced, require, require_count
from jaxrel.core.functions import UserFunction
from jaxrel.core.special import as_float, normal_cdf
from jaxrel.core.status import Status
from jaxrel.reliability.automatic import failure_probability
from jaxrel.reliability.estimate import Estimate
from jaxrel.reliability.form import Form, solve_form, with_more_evaluations
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.steps import warn_of_steps
from jaxrel.variables.closed_form import Normal
from jaxrel.variables.vector import RandomVector, Values

__all__ = [
    "component_forms",
    "cut_sets",
    "daniels_capacity",
    "ditlevsen_bounds",
    "first_order",
    "k_out_of_n",
    "link_sets",
    "parallel",
    "series",
    "simple_bounds",
]
MAX_BOUNDED = 1000  # components in `ditlevsen_bounds`


class Combined(eqx.Module):
    """Components, and the rule by which they make a system."""

    components: tuple[UserFunction, ...]
    rule: str = eqx.field(static=True)
    needed: int = eqx.field(static=True, default=0)
    sets: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())

    def margins(self, v: Values) -> Float[Array, " components"]:
        return jnp.concatenate([jnp.ravel(as_float(g(v))) for g in self.components])

    def __call__(self, v: Values) -> Array:
        margins = self.margins(v)
        count = len(margins)
        if self.rule in ("series", "parallel"):
            value = margins.min() if self.rule == "series" else margins.max()
        elif self.rule == "k":
            require(self.needed <= count, f"k_out_of_n: k is {self.needed}, but there are {count} components")
            value = jnp.sort(margins)[count - self.needed]
        else:
            highest = max(map(max, self.sets))
            require(highest < count, f"a set names component {highest}, but they are 0 to {count - 1}")
            width = max(map(len, self.sets))
            table = margins[
                np.array([members + members[:1] * (width - len(members)) for members in self.sets])
            ]
            value = table.max(1).min() if self.rule == "cut" else table.min(1).max()
        return jnp.where(jnp.isnan(margins).any(), jnp.nan, value)  # sorting would hide it


def _combine(components: tuple[Model, ...], rule: str, **details: object) -> Combined:
    require(len(components) > 0, "a system needs at least one limit state")
    return Combined(tuple(UserFunction(g, "limit state") for g in components), rule, **details)  # type: ignore[arg-type]


def _sets(sets: Iterable[Iterable[int]]) -> tuple[tuple[int, ...], ...]:
    require(isinstance(sets, Iterable), "give the sets first, as lists of component numbers")
    numbered = tuple(
        tuple(require_count("a component's number", n, 0, 1e9) for n in members) for members in sets
    )
    require(len(numbered) > 0 and all(numbered), "give at least one set, and no empty one")
    return numbered


def series(*components: Model) -> Combined:
    """Fails when any component fails."""
    return _combine(components, "series")


def parallel(*components: Model) -> Combined:
    """Fails when all components fail."""
    return _combine(components, "parallel")


def k_out_of_n(k: int, *components: Model) -> Combined:
    """Works while at least `k` components work."""
    return _combine(components, "k", needed=require_count("k", k, 1, 1e9))


def cut_sets(sets: Iterable[Iterable[int]], *components: Model) -> Combined:
    """Fails when all the components of any one set fail."""
    return _combine(components, "cut", sets=_sets(sets))


def link_sets(sets: Iterable[Iterable[int]], *components: Model) -> Combined:
    """Works while all the components of any one set work."""
    return _combine(components, "link", sets=_sets(sets))


def daniels_capacity(strengths: Float[Array, " bars"], *, brittle: bool) -> Array:
    """The load that equally stretched bars carry: a ductile bar keeps its share, a brittle one sheds it."""
    strengths = as_float(strengths)
    require(strengths.ndim == 1, f"strengths must be one number a bar, not shape {strengths.shape}")
    return jnp.max(jnp.sort(strengths) * jnp.arange(len(strengths), 0, -1)) if brittle else strengths.sum()


def component_forms(system: Combined, x: RandomVector, *, throw: bool = True) -> Form:
    """FORM on every component, along the first axis of the result."""
    require(isinstance(system, Combined), "give a system made by series, parallel, k_out_of_n or sets")
    whole = Problem(system, x)
    forms = _component_forms(whole)
    forms = with_more_evaluations(forms, warn_of_steps(whole, forms, _component))
    if throw and not is_traced(forms) and (bad := np.flatnonzero(forms.code)).size:
        raise ReliabilityError(f"Component {bad[0]}: {Status(int(forms.code[bad[0]])).message}", forms)
    return forms


def _component(whole: Problem, number: Array) -> Problem:
    system = whole.function.function
    assert isinstance(system, Combined)
    return Problem(lambda v: system.margins(v)[number], whole.variables)


@eqx.filter_jit
def _component_forms(whole: Problem) -> Form:
    system, x = whole.function.function, whole.variables
    assert isinstance(system, Combined)
    forms = []
    # Function by function, so that a NaN in the derivative of one cannot reach the others.
    for g in system.components:
        count = jax.eval_shape(lambda u, g=g: jnp.ravel(g(x.from_normal(u))), jnp.zeros(x.dimension)).size
        solve = lambda index, g=g: solve_form(Problem(lambda v: jnp.ravel(g(v))[index], x))
        forms.append(jax.vmap(solve)(jnp.arange(count)))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *forms)


def _linearised(v: Values) -> Array:
    return v["beta"] - jnp.matmul(v["alpha"], v["u"], precision="highest")


def first_order(
    system: Combined, x: RandomVector, *, key: Array, target_cov: float = 0.005, throw: bool = True
) -> Estimate:
    """The system's failure probability with each component linearised at its own design point.

    The margins are then multivariate normal (Hohenbichler and Rackwitz 1983). That integral is sampled, for
    any rule and for singular correlations too; the interval is its own, and leaves out the linearisation.
    """
    forms = component_forms(system, x, throw=throw)
    alpha = forms.alpha
    if len(alpha) < x.dimension:  # only the span of the directions matters
        alpha = jnp.linalg.qr(alpha.T, mode="r").T
    normals = Normal(mean=np.zeros(alpha.shape[1]), std=1)
    margins = RandomVector({"u": normals, "alpha": np.zeros(alpha.shape), "beta": np.zeros(len(alpha))})
    margins = eqx.tree_at(
        lambda m: m.constants, margins, {"alpha": alpha, "beta": forms.beta}
    )  # NaN may pass
    linear = dataclasses.replace(system, components=(UserFunction(_linearised, "limit state"),))
    result = failure_probability(linear, margins, key=key, target_cov=target_cov, throw=False)
    return Estimate(
        code=jnp.where(forms.code.any(), forms.code.max(), result.code),
        undefined=result.undefined,
        batches=forms.evaluations.sum(),
        batch_size=1,
        log_probability=result.log_probability,
        cov=result.cov,
        interval=result.interval,
        method="First-order system",
    ).checked(throw)


def simple_bounds(probabilities: ArrayLike, *, parallel: bool = False, positive: bool = False) -> Array:
    """The lower and upper bound for a series (or `parallel`) system of components with these probabilities.

    They hold for any dependence; `positive` narrows them for components that are positively dependent.
    """
    p = as_float(probabilities)
    require(p.ndim == 1 and p.size > 0, "give one probability a component")
    require((p >= 0) & (p <= 1), "probabilities must be from 0 to 1")
    if parallel:
        return jnp.stack([p.prod() if positive else jnp.maximum(1 - jnp.sum(1 - p), 0), p.min()])
    return jnp.stack([p.max(), -jnp.expm1(jnp.log1p(-p).sum()) if positive else jnp.minimum(p.sum(), 1)])


def _both_fail(first: Array, second: Array, correlation: Array) -> Array:
    """The bivariate normal tail, by Sheppard's integral over the angle whose sine is the correlation."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    edge = 1 - jnp.finfo(correlation.dtype).eps
    top = jnp.arcsin(jnp.clip(correlation, -edge, edge))
    angle, a, b = top[..., None] * (nodes + 1) / 2, first[..., None], second[..., None]
    sign = jnp.where(angle < 0, -1, 1)
    exponent = (a - sign * b) ** 2 / (2 * jnp.cos(angle) ** 2) + sign * a * b / (1 + sign * jnp.sin(angle))
    return jnp.maximum(
        normal_cdf(-first) * normal_cdf(-second) + top * (jnp.exp(-exponent) @ weights) / (4 * np.pi), 0
    )


def ditlevsen_bounds(components: Form) -> Array:
    """The bounds of Ditlevsen (1979) for a series system, from `component_forms` or `design_points`."""
    require(isinstance(components, Form) and components.beta.ndim == 1, "give the result of component_forms")
    require(len(components.beta) <= MAX_BOUNDED, f"the bounds take at most {MAX_BOUNDED:,} components")
    return _ditlevsen(components.beta, components.alpha)


@jax.jit
def _ditlevsen(beta: Array, alpha: Array) -> Array:
    order = jnp.argsort(beta)
    beta, alpha = beta[order], alpha[order]
    single = normal_cdf(-beta)
    joint = jnp.tril(_both_fail(beta[:, None], beta, jnp.matmul(alpha, alpha.T, precision="highest")), -1)
    return jnp.stack(
        [jnp.maximum(single - joint.sum(1), 0).sum(), jnp.minimum(jnp.sum(single - joint.max(1)), 1)]
    )
