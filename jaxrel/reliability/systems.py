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
from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float, normal_cdf
from jaxrel.core.status import Status
from jaxrel.reliability.estimate import Estimate
from jaxrel.reliability.form.first_order import Form, solve_form, with_more_evaluations
from jaxrel.reliability.form.steps import warn_of_steps
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.sampling.automatic import failure_probability
from jaxrel.reliability.watch import watching_solvers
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
_ANGLES = 48  # Gauss points of the bivariate integral: enough up to a correlation of 1


class Combined(eqx.Module):
    """Components, and the rule by which they make a system."""

    components: tuple[UserFunction, ...]
    rule: str = eqx.field(static=True)
    needed: int = eqx.field(static=True, default=0)
    sets: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())

    def margins(self, v: Values) -> Float[Array, " components"]:
        """The values of all the components' limit states, end to end."""
        return jnp.concatenate([jnp.ravel(as_float(g(v))) for g in self.components])

    def __call__(self, v: Values) -> Array:
        """The system's limit state: the margin of the component that decides."""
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
    """The user's sets of component numbers, checked."""
    require(isinstance(sets, Iterable), "give the sets first, as lists of component numbers")
    numbered = tuple(
        tuple(require_count("a component's number", n, 0, 1e9) for n in members) for members in sets
    )
    require(len(numbered) > 0 and all(numbered), "give at least one set, and no empty one")
    return numbered


def series(*components: Model) -> Combined:
    """A system that fails when any component fails.

    Args:
        *components: Limit states.

    Returns:
        The system, as a limit state.
    """
    return _combine(components, "series")


def parallel(*components: Model) -> Combined:
    """A system that fails when all components fail.

    Args:
        *components: Limit states.

    Returns:
        The system, as a limit state.
    """
    return _combine(components, "parallel")


def k_out_of_n(k: int, *components: Model) -> Combined:
    """A system that works while at least `k` components work.

    Args:
        k: How many it needs.
        *components: Limit states.

    Returns:
        The system, as a limit state.
    """
    return _combine(components, "k", needed=require_count("k", k, 1, 1e9))


def cut_sets(sets: Iterable[Iterable[int]], *components: Model) -> Combined:
    """A system that fails when all the components of any one set fail.

    Args:
        sets: Lists of component numbers, counted from 0.
        *components: Limit states.

    Returns:
        The system, as a limit state.
    """
    return _combine(components, "cut", sets=_sets(sets))


def link_sets(sets: Iterable[Iterable[int]], *components: Model) -> Combined:
    """A system that works while all the components of any one set work.

    Args:
        sets: Lists of component numbers, counted from 0.
        *components: Limit states.

    Returns:
        The system, as a limit state.
    """
    return _combine(components, "link", sets=_sets(sets))


def daniels_capacity(strengths: Float[Array, " bars"], *, brittle: bool) -> Array:
    """The load that equally stretched bars carry (Daniels 1945).

    Args:
        strengths: One force for each bar.
        brittle: Whether a bar that fails sheds its load. A ductile one keeps its share.

    Returns:
        The capacity, in the strengths' unit.
    """
    strengths = as_float(strengths)
    require(strengths.ndim == 1, f"strengths must be one number a bar, not shape {strengths.shape}")
    return jnp.max(jnp.sort(strengths) * jnp.arange(len(strengths), 0, -1)) if brittle else strengths.sum()


@watching_solvers
def component_forms(system: Combined, x: RandomVector, *, throw: bool = True) -> Form:
    """FORM on every component of a system.

    Args:
        system: From `series`, `parallel`, `k_out_of_n`, `cut_sets` or `link_sets`.
        x: The random variables.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The results, with the components along the first axis.
    """
    require(isinstance(system, Combined), "give a system made by series, parallel, k_out_of_n or sets")
    whole = Problem(system, x)
    forms = _component_forms(whole)
    forms = with_more_evaluations(forms, warn_of_steps(whole, forms, _component))
    if throw and not is_traced(forms) and (bad := np.flatnonzero(forms.code)).size:
        raise ReliabilityError(f"Component {bad[0]}: {Status(int(forms.code[bad[0]])).message}", forms)
    return forms


def _component(whole: Problem, number: Array) -> Problem:
    """The problem of the system's component with this `number`."""
    system = whole.function.function
    assert isinstance(system, Combined)
    return Problem(lambda v: system.margins(v)[number], whole.variables)


@Kernel
def _component_forms(whole: Problem) -> Form:
    """FORM on each number that each limit state gives."""
    system = whole.function.function
    x = whole.variables
    assert isinstance(system, Combined)
    forms = []
    # Function by function, so that a NaN in the derivative of one cannot reach the others.
    for g in system.components:
        count = jax.eval_shape(lambda u, g=g: jnp.ravel(g(x.from_normal(u))), jnp.zeros(x.dimension)).size

        def solve(index: Array, g: UserFunction = g) -> Form:
            return solve_form(Problem(lambda v: jnp.ravel(g(v))[index], x))

        forms.append(jax.vmap(solve)(jnp.arange(count)))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *forms)


def _linearised(v: Values) -> Array:
    """The components' margins, beta - alpha . u."""
    return v["beta"] - jnp.matmul(v["alpha"], v["u"], precision="highest")


def first_order(
    system: Combined, x: RandomVector, *, key: Array, target_cov: float = 0.005, throw: bool = True
) -> Estimate:
    """The system's failure probability with each component linearised at its own design point.

    The margins are then multivariate normal (Hohenbichler and Rackwitz 1983). That integral is sampled, for
    any rule and for singular correlations too.

    Args:
        system: From `series`, `parallel`, `k_out_of_n`, `cut_sets` or `link_sets`.
        x: The random variables.
        key: From `jax.random.key(seed)`.
        target_cov: The coefficient of variation to which the integral is sampled.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The estimate. Its interval is that of the sampling, and leaves out the error of the linearisation.
    """
    forms = component_forms(system, x, throw=throw)
    alpha = forms.alpha
    if len(alpha) < x.dimension:  # only the span of the directions matters
        alpha = jnp.linalg.qr(alpha.T, mode="r").T
    normals = Normal(mean=np.zeros(alpha.shape[1]), std=1)
    margins = RandomVector({"u": normals, "alpha": np.zeros(alpha.shape), "beta": np.zeros(len(alpha))})
    # Put in afterwards, since the constructor would refuse the NaN of a search that failed.
    margins = eqx.tree_at(lambda vector: vector.constants, margins, {"alpha": alpha, "beta": forms.beta})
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
    """Bounds on the failure probability of a series or a parallel system.

    Args:
        probabilities: The failure probability of each component.
        parallel: Whether the system is a parallel one.
        positive: Whether the components are positively dependent, which narrows the bounds. Otherwise they
            hold for any dependence.

    Returns:
        The lower and the upper bound.
    """
    p = as_float(probabilities)
    require(p.ndim == 1 and p.size > 0, "give one probability a component")
    require((p >= 0) & (p <= 1), "probabilities must be from 0 to 1")
    if parallel:
        return jnp.stack([p.prod() if positive else jnp.maximum(1 - jnp.sum(1 - p), 0), p.min()])
    return jnp.stack([p.max(), -jnp.expm1(jnp.log1p(-p).sum()) if positive else jnp.minimum(p.sum(), 1)])


def _both_fail(first: Array, second: Array, correlation: Array) -> Array:
    """The bivariate normal tail, by Sheppard's integral over the angle whose sine is the correlation."""
    nodes, weights = np.polynomial.legendre.leggauss(_ANGLES)
    edge = 1 - jnp.finfo(correlation.dtype).eps
    top = jnp.arcsin(jnp.clip(correlation, -edge, edge))
    angle = top[..., None] * (nodes + 1) / 2
    a = first[..., None]
    b = second[..., None]
    sign = jnp.where(angle < 0, -1, 1)
    exponent = (a - sign * b) ** 2 / (2 * jnp.cos(angle) ** 2) + sign * a * b / (1 + sign * jnp.sin(angle))
    return jnp.maximum(
        normal_cdf(-first) * normal_cdf(-second)
        + top * jnp.sum(jnp.exp(-exponent) * weights, -1) / (4 * np.pi),
        0,
    )


def ditlevsen_bounds(components: Form) -> Array:
    """The bounds of Ditlevsen (1979) on the failure probability of a series system.

    Args:
        components: From `component_forms` or `design_points`.

    Returns:
        The lower and the upper bound.
    """
    require(isinstance(components, Form) and components.beta.ndim == 1, "give the result of component_forms")
    require(len(components.beta) <= MAX_BOUNDED, f"the bounds take at most {MAX_BOUNDED:,} components")
    return _ditlevsen(components.beta, components.alpha)


@jax.jit
def _ditlevsen(beta: Array, alpha: Array) -> Array:
    """With the likeliest first, each component adds its probability less its overlap with those before.

    The lower bound takes off the sum of the pairwise overlaps, and the upper bound only the largest.
    """
    order = jnp.argsort(beta)
    beta = beta[order]
    alpha = alpha[order]
    single = normal_cdf(-beta)
    joint = jnp.tril(_both_fail(beta[:, None], beta, jnp.matmul(alpha, alpha.T, precision="highest")), -1)
    return jnp.stack(
        [jnp.maximum(single - joint.sum(1), 0).sum(), jnp.minimum(jnp.sum(single - joint.max(1)), 1)]
    )
