"""Limit states `g(v, t)` that change with time, and the curve of the probability of failure by a time."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.errors import is_traced, require, unknown
from jaxrel.core.functions import UserFunction
from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float, log_normal_density, normal_cdf
from jaxrel.core.status import Status, if_ok
from jaxrel.reliability.estimate import Summarised
from jaxrel.reliability.form.first_order import Form, form, solve_form
from jaxrel.reliability.form.steps import warn_of_steps
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector, Values

__all__ = ["FailureCurve", "first_passage", "interval_bounds", "monotone", "point_in_time"]
TimeModel = Callable[[Values, Array], Any]
Method = Callable[[Model, RandomVector], Any]
_NOTHING_FOUND = (Status.NO_FAILURE, Status.STALLED, Status.NO_SURFACE, Status.NO_SLOPE)
_PROBES = 256  # samples on which monotony is checked
_NODES = 4  # of the quadrature between two times
_WIDEST_PROBE = 4  # their standard deviations run from 1 to this


def _times(times: ArrayLike) -> Array:
    """The user's times, checked."""
    times = as_float(times)
    require(times.ndim == 1 and times.size > 0, "times must be a list of numbers")
    require(jnp.isfinite(times) & (jnp.diff(times, prepend=-jnp.inf) > 0), "times must be finite, and rise")
    return times


class FailureCurve(Summarised):
    """The probability of failure by each of some times. Densities are per unit of time.

    Args:
        times: Rising, in any unit.
        cumulative: The probability of failure by each of them.
        code: The status of the analysis that gave them.
    """

    times: Float[Array, " times"]
    cumulative: Float[Array, " times"]
    _title: ClassVar[str] = "Failure curve"

    def __init__(self, times: ArrayLike, cumulative: ArrayLike, code: ArrayLike = Status.OK) -> None:
        self.times = _times(times)
        self.cumulative = as_float(cumulative)
        self.code = jnp.asarray(code, "int32")
        require(self.cumulative.shape == self.times.shape, "give one probability a time")
        require(~((self.cumulative < 0) | (self.cumulative > 1)), "probabilities must be from 0 to 1")
        require(
            ~(jnp.diff(self.cumulative) < -1e-6 * self.cumulative[1:]), "a cumulative probability cannot fall"
        )

    @property
    def reliability(self) -> Float[Array, " times"]:
        """The probability of no failure by each time."""
        return 1 - self.cumulative

    @property
    def density(self) -> Float[Array, " times-1"]:
        """The mean density of the time to failure between one time and the next."""
        return jnp.diff(self.cumulative) / jnp.diff(self.times)

    @property
    def hazard(self) -> Float[Array, " times-1"]:
        """The same, given that the structure stood at the earlier time."""
        return self.density / self.reliability[:-1]

    def risk(self, cost: ArrayLike, discount_rate: ArrayLike = 0.0) -> Array:
        """The expected cost of failure, discounted to time 0 from the end of the step in which it comes.

        Args:
            cost: Of a failure: one number, or one for each time.
            discount_rate: For one unit of time, such as 0.02.

        Returns:
            The risk, in the cost's currency.
        """
        require(as_float(discount_rate) > -1, "discount_rate must be above -1")
        steps = jnp.diff(self.cumulative, prepend=0)
        return jnp.sum(as_float(cost) * steps * (1 + as_float(discount_rate)) ** -self.times)

    def _summary(self) -> str:
        return (
            f"{self.cumulative[0]:.3e} by {self.times[0]:g}, {self.cumulative[-1]:.3e} by {self.times[-1]:g}"
        )


def _at(g: UserFunction, time: Array) -> Model:
    """The limit state at one `time`. It is a pytree, so that another time needs no new compilation."""
    return jax.tree_util.Partial(_value_at, g, time)


def _value_at(g: UserFunction, time: Array, v: Values) -> Any:
    return g(v, time)


def _limit_state(g: TimeModel, x: RandomVector) -> UserFunction:
    """`g` as an argument of a kernel."""

    def at_medians(g: UserFunction, x: RandomVector, time: Array) -> Array:
        return Problem(_at(g, time), x).at_medians()

    return UserFunction(g, "limit state").fingerprinted(at_medians, x, as_float(0))


@watching_solvers
def point_in_time(g: TimeModel, x: RandomVector, times: ArrayLike, *, method: Method = form) -> Any:
    """The failure probability at each of some times, whatever happened before.

    When `x` holds the largest load of an interval and t is its end, these are the interval probabilities.

    Args:
        g: The limit state, `g(v, t)`.
        x: The random variables.
        times: Rising, in the unit that `g` takes.
        method: A function such as `form`, which is called as `method(g at t, x)`.

    Returns:
        The method's results with the times along their first axis, each with its status.
    """
    limit_state = _limit_state(g, x)
    times = _times(times)
    analysis = UserFunction(method, "method").fingerprinted(_analysed, limit_state, x, as_float(0))
    results = _point_in_time(limit_state, x, times, analysis)
    if isinstance(results, Form) and not is_traced(results):
        latest = jax.tree.map(lambda leaf: leaf[-1], results)
        warn_of_steps(Problem(_at(limit_state, times[-1]), x), latest)
    return results


def _analysed(method: UserFunction, g: UserFunction, x: RandomVector, time: Array) -> Any:
    return method(_at(g, time), x)


@Kernel
def _point_in_time(g: UserFunction, x: RandomVector, times: Array, method: UserFunction) -> Any:
    """The method at one time after another, compiled once."""
    return jax.lax.map(lambda time: _analysed(method, g, x, time), times)


def _first_fault(codes: Array) -> Array:
    """The first status that is not OK, or else OK."""
    return codes[jnp.argmax(codes != Status.OK)]


@watching_solvers
def monotone(
    g: TimeModel, x: RandomVector, times: ArrayLike, *, method: Method = form, throw: bool = True
) -> FailureCurve:
    """The failure curve when what has failed stays failed, so that failure by t is failure at t.

    That is checked on a few hundred widely spread samples. Leading times at which `method` finds no failure
    get probability 0, and sampling noise is kept from making the curve fall.

    Args:
        g: The limit state, `g(v, t)`.
        x: The random variables.
        times: Rising, in the unit that `g` takes.
        method: A function such as `form`, which is called as `method(g at t, x)`.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The curve.
    """
    times, results = _times(times), point_in_time(g, x, times, method=method)
    failed = _failed_probes(_limit_state(g, x), x, times)
    nothing = jnp.isin(results.code, jnp.array(_NOTHING_FOUND)) & ~failed.any(1)
    early = (jnp.cumprod(nothing) == 1) & ~nothing.all()
    code = _first_fault(jnp.where(early, Status.OK, results.code))
    code = jnp.where(jnp.any(failed[:-1] & ~failed[1:]), Status.NOT_MONOTONE, code)
    cumulative = jax.lax.cummax(jnp.where(early, 0, results.probability))
    return FailureCurve(times, jnp.where(code == Status.OK, cumulative, jnp.nan), code).checked(throw)


@Kernel
def _failed_probes(g: UserFunction, x: RandomVector, times: Array) -> Array:
    """Over times and fixed, widely spread samples: whether g fails. Samples with a NaN are left out."""
    noise = np.random.default_rng(0).standard_normal((_PROBES, x.dimension))
    u = as_float(noise * np.linspace(1, _WIDEST_PROBE, _PROBES)[:, None])
    values = jax.lax.map(lambda time: Problem(_at(g, time), x).values(u.T), times)
    return (values <= 0) & ~jnp.isnan(values).any(0)


def interval_bounds(
    times: ArrayLike, probabilities: ArrayLike, *, positive: bool = True
) -> tuple[FailureCurve, FailureCurve]:
    """Bounds on the failure curve, from the failure probabilities of successive intervals.

    Args:
        times: The ends of the intervals.
        probabilities: Of failure in each interval, whatever happened before.
        positive: Whether the intervals are positively dependent, as they are when they share a capacity and
            their loads are independent. Otherwise the upper bound adds their probabilities.

    Returns:
        The lower and the upper curve.
    """
    p = as_float(probabilities)
    require(p.ndim == 1, "give one probability a time")
    require((p >= 0) & (p <= 1), "probabilities must be from 0 to 1")
    upper = -jnp.expm1(jnp.cumsum(jnp.log1p(-p))) if positive else jnp.minimum(jnp.cumsum(p), 1)
    return FailureCurve(times, jax.lax.cummax(p)), FailureCurve(times, upper)


class FirstPassage(FailureCurve):
    """`cumulative` is the upper bound: failure at the start plus the expected number of outcrossings.

    `lower` is the largest point-in-time probability so far, and `rate` the outcrossing rate.
    """

    lower: Float[Array, " times"]
    rate: Float[Array, " times"]

    def __init__(self, times: Array, cumulative: Array, code: Array, lower: Array, rate: Array) -> None:
        super().__init__(times, cumulative, code)
        self.lower = lower
        self.rate = rate


@watching_solvers
def first_passage(
    g: TimeModel,
    x: RandomVector,
    times: ArrayLike,
    *,
    processes: Mapping[str, Callable[[Array], Array]],
    throw: bool = True,
) -> FirstPassage:
    """Failure from `times[0]` on, by the outcrossing rate of PHI2 (Andrieu-Renaud et al. 2004).

    The rate is the limit for a vanishing step (Sudret 2008), taken by differentiating FORM in time. It is
    integrated by four Gauss points between two times.

    Args:
        g: The limit state, `g(v, t)`.
        x: The random variables.
        times: Rising, in the unit that `g` takes.
        processes: For each variable that is a random process, the autocorrelation of its standard normal as a
            smooth function of the lag. The other variables are time-invariant.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        An upper and a lower bound on the failure curve, and the rate.
    """
    require(isinstance(x, RandomVector), "the limit state must be followed by a RandomVector")
    require(isinstance(processes, Mapping), "processes must be a dict from names to autocorrelations")
    frequencies = jnp.zeros(x.dimension)  # squared: the variance of each standard normal's velocity
    for name, autocorrelation in processes.items():
        require(name in x.marginals, f"processes: {unknown('random variable', name, x.marginals)}")
        require(name not in x.dependent, f"processes: {name!r} must not be correlated with other variables")
        function = UserFunction(autocorrelation, f"autocorrelation of {name!r}")

        def curve(lag: ArrayLike, function: UserFunction = function) -> Array:
            return as_float(function(lag))

        value, slope = jax.value_and_grad(curve)(0.0)
        bend = jax.grad(jax.grad(curve))(0.0)
        smooth = (jnp.abs(value - 1) < 1e-6) & (slope == 0) & (bend <= 0) & jnp.isfinite(bend)
        require(
            smooth,
            f"the autocorrelation of {name!r} must have a smooth maximum of 1 at lag 0, as "
            "exp(-lag**2) has: with a kink there, the process crosses a level infinitely often",
        )
        frequencies = frequencies.at[x.layout[name]].set(jnp.where(smooth, -bend, jnp.nan))
    limit_state = _limit_state(g, x)
    times = _times(times)
    result, latest = _first_passage(limit_state, x, times, frequencies)
    if not is_traced(latest):
        warn_of_steps(Problem(_at(limit_state, times[-1]), x), latest)
    return result.checked(throw)


@Kernel
def _first_passage(
    g: UserFunction, x: RandomVector, times: Array, frequencies: Array
) -> tuple[FirstPassage, Form]:
    """The result, and FORM's at the last time."""

    def crossing(time: Array) -> tuple[Array, Form]:
        """Rice's rate, phi(beta) E[(velocity towards failure - d beta / dt)+], and FORM's result."""

        def solve(t: Array) -> Form:
            return solve_form(Problem(_at(g, t), x))

        now, change = jax.jvp(solve, (time,), (jnp.ones_like(time),))
        square = jnp.sum(frequencies * now.alpha**2 + change.alpha**2)
        speed = jnp.sqrt(jnp.where(square == 0, 1, square))
        lead = change.beta / speed
        excess = speed * (jnp.exp(log_normal_density(lead)) - lead * normal_cdf(-lead))
        excess = jnp.maximum(jnp.where(square == 0, -change.beta, excess), 0)
        return jnp.exp(log_normal_density(now.beta)) * excess, now

    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    count = len(times)
    steps = jnp.diff(times)
    between = times[:-1, None] + steps[:, None] * (nodes + 1) / 2
    rates, forms = jax.vmap(crossing)(jnp.append(times, between))
    probabilities = forms.probability
    expected = jnp.cumsum(steps / 2 * (rates[count:].reshape(-1, _NODES) @ weights))
    code = _first_fault(forms.code)
    answer = partial(if_ok, code)
    lower = jax.lax.cummax(probabilities[:count])
    upper = jnp.clip(probabilities[0] + jnp.append(0, expected), lower, 1)
    result = FirstPassage(times, answer(upper), code, answer(lower), answer(rates[:count]))
    return result, jax.tree.map(lambda leaf: leaf[count - 1], forms)
