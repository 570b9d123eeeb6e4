"""The derivatives of a sampled probability, for `jax.grad`.

A parameter t moves the surface g = 0 by -(dg/dt) / |grad g|, so d ln P / dt is the integral of that over the
surface, divided by P. `surface` finds the points for it from the run's own failed samples.

A jump of g has no such speed. If it moves with a distribution's parameter, the score serves instead: the mean
of d ln f(x) / dt over the failed samples. If it moves with any other parameter, the gradient is refused.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Float

from jaxrel.core.errors import ReliabilityError, is_traced
from jaxrel.core.fingerprint import host_runs
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import GOLDEN_WORD, fast_key
from jaxrel.core.resampling import resample
from jaxrel.core.status import Status
from jaxrel.core.trees import frozen, gradient_refused, without_gradient
from jaxrel.core.xla import when
from jaxrel.reliability.estimate import Estimate
from jaxrel.reliability.problem import Moving, Points, Problem, along, value_and_gradient
from jaxrel.reliability.sampling.surface import Crossings, Walk, areas, crossings, walk
from jaxrel.variables.marginal import has_atoms
from jaxrel.variables.vector import scored_parameters

E = TypeVar("E", bound=Estimate)
GROUPS = 16  # of independent samples, whose spread gives the error
_CHAINS = 128, 2**14  # the least and the most
_NUDGE = 0.03  # of a parameter, to see whether a jump moves with it
_VANISHED = 0.05  # of a jump: so little is left where it has moved away


class Failures(NamedTuple):
    """Failed samples with their weights, which are of any scale. A weight of zero marks an empty place."""

    u: Points
    weight: Float[Array, " samples"]

    def merged(self, key: Array, u: Points, weight: Array) -> "Failures":
        """Each place keeps its sample or takes the new one, by their weights, and then has both weights."""
        total = self.weight + weight
        taken = jax.random.uniform(key, weight.shape) * total < weight
        return Failures(jnp.where(taken, u, self.u), total)

    def in_one_page(self) -> "Failures":
        """From several pages of places, along a first axis."""
        return Failures(
            jnp.moveaxis(self.u, 0, 1).reshape(self.u.shape[1], self.weight.size), self.weight.ravel()
        )


class Slopes(NamedTuple):
    """Zeros that have the derivatives of ln P, as each group of samples gives them."""

    groups: Float[Array, " groups"]
    code: Array  # whether those hold; like the cost, it is known only under differentiation
    evaluations: Array


def chains_for(wanted: float) -> int:
    """About so many chains, within limits and in equal groups."""
    return GROUPS * int(np.clip(wanted, *_CHAINS) // GROUPS)


def with_gradient(result: E, slopes: Slopes) -> E:
    """`result`, with derivatives of its probability. Its interval moves along, and the rest refuse them."""
    change = slopes.groups.mean()
    return replace(
        gradient_refused(result, change),
        log_probability=result.log_probability + change,
        interval=result.interval * jnp.exp(change),
        undefined_share=result.undefined_share,
    )


@eqx.filter_custom_jvp
def slopes(
    problem: Problem,
    failures: Failures,
    log_probability: Array,
    key: Array,
    *,
    chains: int,
    throw: bool,
    of_likelihood: bool = False,
) -> Slopes:
    """For an `opened` problem. Nothing is computed unless it is differentiated.

    The problem `of_likelihood` is that of BUS, ln p - ln L, where the mean of d ln L / dt is more precise.
    """
    return Slopes(jnp.zeros(GROUPS), jnp.int32(Status.OK), jnp.int32(0))


@slopes.def_jvp
def _slopes_rule(
    primals: Any, tangents: Any, *, chains: int, throw: bool, of_likelihood: bool = False
) -> Any:
    moving, changes = Moving.of(primals[0], tangents[0])
    first_order = without_gradient(moving.leaves, moving.tree.parameters)  # there is no second derivative
    moving = moving._replace(tree=moving.at(first_order))
    gradients, code, evaluations = _gradients(moving, *primals[1:], chains, of_likelihood)
    for status in (Status.JUMP, Status.POORLY_COVERED) if throw else ():
        if is_traced(code):
            gradients = eqx.error_if(gradients, code == status, status.message)
        elif code == status:
            raise ReliabilityError(status.message)
    return Slopes(jnp.zeros(GROUPS), code, evaluations), Slopes(along(gradients, changes), None, None)  # type: ignore[arg-type]


@Kernel
def _gradients(
    moving: Moving, failures: Failures, log_probability: Array, key: Array, chains: int, of_likelihood: bool
) -> tuple[list[Array], Array, Array]:
    """Each group's gradient of ln P in the moving leaves; the status; and the evaluations."""
    problem = moving.tree
    seed_key, walk_key = jax.random.split(jax.random.fold_in(fast_key(key), GOLDEN_WORD))
    seeds, shares = _seeds(seed_key, failures, chains)
    walked = walk(problem, walk_key, seeds, log_probability)
    found = crossings(problem, walked)
    jumps = found.jumps(walked) & (walked.exits > 0)

    scored, discrete = _scored(moving)
    by_score = {number: number in discrete or jumps.any() | found.rough | of_likelihood for number in scored}
    smooth = Moving(problem, tuple(number for number in moving.numbers if number not in discrete))
    _require_slopes(smooth)
    points = walked.u if of_likelihood else found.at.u.T
    speeds = (
        jnp.ones(chains)
        if of_likelihood
        else jnp.where(jumps, 0, areas(problem, walked, found) / found.at.slope)
    )
    gradients = _summed(smooth, Problem.differentiable, points, -shares * speeds)
    scores = _summed(Moving(problem, tuple(scored)), _log_density_of(set(scored.values())), walked.u, shares)
    for number, score in scores.items():
        gradients[number] = jnp.where(by_score[number], score, gradients.get(number, score))

    needs_surface = jnp.any(
        jnp.array([~jnp.asarray(by_score.get(number, False)) for number in moving.numbers])
    )
    nudged = smooth.at(
        [jnp.where(by_score.get(n, False), leaf, _nudged(leaf, n)) for n, leaf in smooth.items()]
    )
    tested = jumps.any() & needs_surface
    moves = when(
        tested, lambda _: jnp.any(jumps & _vanishes(problem, nudged, found, walked)), jnp.asarray(False)
    )
    unseen = needs_surface & ~(walked.resolved & walked.exits.any()) & (not of_likelihood)
    code = jnp.select(
        [jnp.isnan(log_probability), moves | (found.rough & needs_surface), unseen],
        [Status.UNDEFINED, Status.JUMP, Status.POORLY_COVERED],
        Status.OK,
    )
    answer = [jnp.where(code == Status.OK, gradients[number], jnp.nan) for number in moving.numbers]
    last_cost = 4 * tested + _cost_of_gradient(smooth)
    evaluations = walked.evaluations + found.evaluations(problem) + chains * last_cost
    return answer, code.astype("int32"), evaluations.astype("int32")


def _seeds(key: Array, failures: Failures, chains: int) -> tuple[Points, Float[Array, " chains"]]:
    """Equally many failed samples from each group, and their shares of a sum that is 1 for a mean group."""
    weights = jnp.pad(failures.weight, (0, -len(failures.weight) % GROUPS)).reshape(-1, GROUPS).T
    size = chains // GROUPS
    rows = jax.vmap(resample, (0, 0, None))(jax.random.split(key, GROUPS), weights, size)
    totals = weights.sum(1, keepdims=True)
    places = jnp.where(totals > 0, rows * GROUPS + jnp.arange(GROUPS)[:, None], jnp.argmax(failures.weight))
    return failures.u[:, places.ravel()], jnp.repeat(totals.ravel() / totals.mean() / size, size)


def _scored(moving: Moving) -> tuple[dict[int, str], set[int]]:
    """The leaves for which the score holds, with their variables' names; and those that have no other way."""
    x = moving.tree.variables
    leaves, structure = jax.tree.flatten(moving.tree)
    numbered = jax.tree.unflatten(structure, range(len(leaves))).variables
    owners = {number: name for name, own in scored_parameters(numbered).items() for number in own}
    scored = {number: owners[number] for number in moving.numbers if number in owners}
    return scored, {number for number, name in scored.items() if has_atoms(x.marginals[name])}


def _log_density_of(names: set[str]) -> Any:
    """ln of the density of these variables, at values that stay where they are."""

    def log_density(problem: Problem, u: Array) -> Any:
        values = frozen(problem.variables).from_normal(u)
        return sum(problem.variables.marginals[name].log_pdf(values[name]).sum() for name in sorted(names))

    return log_density


def _summed(moving: Moving, function: Any, points: Points, factors: Array) -> dict[int, Array]:
    """Each group's gradient, by moving leaf, of the sum of `factors` times `function(problem, u)`."""
    if not moving.numbers:
        return {}
    size = len(factors) // GROUPS
    fits = moving.tree.at_once(size, gradients=True)
    size = max(divisor for divisor in range(1, fits + 1) if size % divisor == 0)
    # Other points take the place of those without weight, since a NaN would survive the factor of zero.
    factors = jnp.where(jnp.isfinite(factors), factors, 0)
    points = jnp.where(factors != 0, points, points[:, jnp.argmax(factors != 0), None])

    def of_batch(batch: tuple[Array, Array]) -> list[Array]:
        def total(leaves: list[Array]) -> Array:
            return jnp.sum(batch[1] * jax.vmap(partial(function, moving.at(leaves)))(batch[0]))

        return value_and_gradient(total, moving.leaves)[1]

    gradients = jax.lax.map(of_batch, (points.T.reshape(-1, size, len(points)), factors.reshape(-1, size)))
    sums = (gradient.reshape(GROUPS, -1, *gradient.shape[1:]).sum(1) for gradient in gradients)
    return dict(zip(moving.numbers, sums, strict=True))


def _nudged(leaf: Array, number: int) -> Array:
    """Each element by another share, so that no difference of two stays the same."""
    shares = _NUDGE * np.random.default_rng(number).uniform(0.5, 1.5, leaf.shape)
    return leaf + shares.astype(leaf.dtype) * jnp.where(leaf == 0, 1, leaf)


def _vanishes(problem: Problem, nudged: Problem, found: Crossings, walked: Walk) -> Array:
    """Whether the jump at each crossing is no longer there in the `nudged` problem."""
    return found.change_across(nudged, walked) < _VANISHED * found.change_across(problem, walked)


def _at_medians(moving: Moving, leaves: list[Array]) -> Array:
    return moving.at(leaves).at_medians()


def _cost_of_gradient(moving: Moving) -> int:
    """The evaluations that one sample's gradient in the moving leaves counts as."""
    if not moving.tree.is_external:
        return 1
    return host_runs(jax.grad(partial(_at_medians, moving)), moving.leaves)


def _require_slopes(moving: Moving) -> None:
    """Refuse a parameter that g reads, but whose derivative it drops, however rare its jump may be."""
    count = len(moving.numbers)
    change = partial(jax.jvp, partial(_at_medians, moving))
    graph = jax.make_jaxpr(lambda leaves, changes: change((leaves,), (changes,)))(
        moving.leaves, moving.leaves
    ).jaxpr
    used = dce_jaxpr(graph, [True, True])[1][-2 * count :] if count else []
    scored = _scored(moving)[0]
    for number, is_read, has_slope in zip(moving.numbers, used[:count], used[count:], strict=True):
        if is_read and not has_slope and number not in scored:
            raise TypeError(
                "A sampled probability cannot be differentiated in a parameter that acts on g only through a "
                "comparison or a rounding: g jumps as it changes. Write g so that it is continuous, as with "
                "jnp.maximum of two margins for 'both fail'; or difference two runs with the same key."
            )
