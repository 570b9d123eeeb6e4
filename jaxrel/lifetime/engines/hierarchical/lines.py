"""Weighted points for the integral over the residuals of a life, or of a chain of lives.

The points lie on lines along the axis, which stand at the points of a lattice. Each line is cut into even
cells, and again wherever the year of failure changes, so that nothing jumps within a cell. One point falls
at random in each and has its length as its weight, which makes the sum unbiased however the cuts lie. Under
`grad` the cuts move with the years of failure.

A measurement leaves only a short stretch of a line. Its cells are even in asinh((along - peak) / width),
which serves a peak and its tails at any scale. If it is of the damage, years of failure change mostly from
one line to the next, so such lines are many, and are cut at the years only for a gradient.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import branch, constant, library, scan
from jaxrel.core.kernel import is_eager
from jaxrel.lifetime.engines.hierarchical.plan import Batch
from jaxrel.lifetime.model.history import IMPOSSIBLE
from jaxrel.lifetime.model.lives import LifeKernel, Seen
from jaxrel.observations import Outcome

_LAST = 15
_PROBES = np.linspace(0, 1, _LAST + 1)  # of the age at failure
_AGES = 1e-9, 1e9  # years; they stand for at once and for never
# The first probes serve unless this share of them has a second difference of ln age that is larger.
_FEW_BENDS = 0.005
_STRAIGHT = 0.02
# The search for a peak divides its spacing by three in each zoom, until on all but a few lines the
# log-likelihood has at most this second difference.
_FIRST_PROBES = 8
_MOST_ZOOMS = 8
_RESOLVED = 12.0
_FEW_UNRESOLVED = 0.1
_EVEN_WITHIN = 1.5  # standard deviations of a peak, the points lie about evenly
_WIDEST_PEAK = 1 / 8  # of a line
_TIE_BREAK = 1e-3  # on a plateau, the search for a peak keeps to the middle
_FARTHEST = 6.5  # the distance from the origin past which a model may be undefined


class Lines(NamedTuple):
    """Over histograms, sets of nodes and lines. On one, a life's normals are `origin + along * step`."""

    origin: Float[Any, "lives random histograms sets lines"]
    step: Float[Any, "lives random histograms 1 1"]
    low: Float[Any, "histograms 1 1 1"]
    high: Float[Any, "histograms 1 1 1"]
    node: Float[Any, "sets normals"]  # the first of each set, for the campaigns' variables


class Points(NamedTuple):
    """Over histograms, sets of nodes, lines, and the points on a line."""

    along: Float[Any, "histograms sets lines points"]
    length: Float[Any, "histograms sets lines points"]
    failure_age: Float[Any, "lives histograms sets lines points"]
    log_likelihood: Float[Any, "histograms columns sets lines points"]
    undefined: Bool[Any, " histograms"]


def _normals(kernel: LifeKernel, batch: Batch, lines: Lines, life: int, along: Any) -> Any:
    """Those of one life at these points; and where repairs keep the wall, what it has lost before."""
    xp = library()
    normals = lines.origin[life][..., None] + lines.step[life][..., None] * along
    normals = normals.reshape(*normals.shape[:3], -1)
    if all(ground is None for ground in batch.shape.walls):
        return normals
    lost = xp.zeros_like(normals[0])
    if (ground := batch.shape.walls[life]) is not None:
        start, end = batch.start[:, life - 1, None], batch.start[:, life, None]
        before = _normals(kernel, batch, lines, life - 1, along)
        lost = kernel.wall_left_behind(batch.component[:, None], start, before, 1.0 * (end - start), ground)
    return xp.concatenate([normals, lost[None]])


def _evaluate(
    kernel: LifeKernel, batch: Batch, lines: Lines, life: int, along: Any, first: int | None = None
) -> tuple[Any, Any]:
    """One life's age at failure at these points, and each column's log-likelihood of its `first` findings."""
    xp = library()
    shape = np.broadcast_shapes((*lines.origin.shape[2:], 1), along.shape)
    normals = _normals(kernel, batch, lines, life, along)
    findings = batch.findings[life].chosen(slice(first), slice(None))
    whose = batch.component[:, None], batch.start[:, life, None]
    if not len(findings.method):
        return kernel(*whose, normals).failure_age.reshape(shape), 0
    node = xp.concatenate([lines.node, xp.zeros((len(lines.node), 1))], 1)  # for a method without variables
    campaign = xp.moveaxis(node[:, findings.campaign], 0, 2)
    outcome = Outcome(*(part[..., None] for part in findings.outcome))
    age, terms, _ = kernel(*whose, normals, Seen(findings.method, findings.age[..., None], outcome, campaign))
    by_column = findings.times @ terms.clip(IMPOSSIBLE).reshape(*terms.shape[:2], -1).swapaxes(0, 1)
    return age.reshape(shape), by_column.reshape(*by_column.shape[:2], *shape[1:])


def _passages(log_age: Float[Any, "*lines probes"], years: Any) -> Float[Any, "*lines years"]:
    """Where from the first probe to the last, from 0 to 1, the age at failure passes each of the `years`.

    Its logarithm is taken as linear between the probes.
    """
    xp = library()
    sign = xp.where(log_age[..., :1] > log_age[..., -1:], -1, 1).astype("float32")
    rising = (sign * log_age)[..., None]
    slope = 1 / xp.maximum(xp.diff(rising, axis=-2), 1e-4)
    passed = ((sign * xp.log(years).astype("float32"))[..., None, :] - rising[..., :-1, :]) * slope
    return np.full(_LAST, 1 / _LAST, "float32") @ passed.clip(0, 1)


def _cuts_of_life(kernel: LifeKernel, batch: Batch, lines: Lines, life: int, years: int) -> Any:
    """For each year of the structure and one more, where this life fails at its end.

    The cuts are interpolated, so a few of a year's failures lie just past its cut. The extra year keeps the
    cell past the last cut short. In a long one they would seldom be sampled, and then with a large weight.
    """
    xp = library()
    start, end = (part[:, life, None, None, None] for part in (batch.start, batch.end))
    ages = (np.arange(1, years + 2) - start).clip(1, (end + 1 - start).clip(1))

    def logarithm(age: Any) -> Any:
        return xp.log(xp.nan_to_num(age, nan=_AGES[1]).clip(*_AGES)).astype("float32")

    probes = lines.low + (lines.high - lines.low) * _PROBES
    log_age = logarithm(_evaluate(kernel, batch, lines, life, probes, 0)[0])
    ends = constant(_passages(log_age, ages[..., [0, -1]])) * _LAST
    first = xp.floor(ends.min(-1, keepdims=True)).clip(max=_LAST - 1)
    last = xp.maximum(xp.ceil(ends.max(-1, keepdims=True)), first + 1)

    def as_probed() -> Any:
        return lines.low + (lines.high - lines.low) * _passages(log_age, ages)

    def from_a_closer_look() -> Any:
        low, high = (lines.low + (lines.high - lines.low) * probe / _LAST for probe in (first, last))
        closely = _evaluate(kernel, batch, lines, life, low + (high - low) * _PROBES, 0)[0]
        return low + (high - low) * _passages(logarithm(closely), ages)

    inner = np.arange(1, _LAST)
    crossed = (ends.max(-1, keepdims=True) > 0) & (ends.min(-1, keepdims=True) < _LAST - 0.001)
    bends = (xp.abs(xp.diff(log_age, 2)) > _STRAIGHT) & (inner >= first) & (inner <= last) & crossed
    return branch(bends.mean() > _FEW_BENDS, from_a_closer_look, as_probed)


def _peaks(kernel: LifeKernel, batch: Batch, lines: Lines) -> tuple[Any, Any]:
    """Where the measurements fit best on each line, and the width of that peak. All columns share them."""
    xp = library()
    span = lines.high - lines.low

    def height_at(along: Any) -> Any:
        measured = [(life, count) for life, count in enumerate(batch.shape.measured) if count]
        height = sum(_evaluate(kernel, batch, lines, life, along, count)[1][:, 0] for life, count in measured)
        return xp.nan_to_num(height, nan=IMPOSSIBLE) - _TIE_BREAK * ((along - lines.low) / span - 0.5) ** 2

    def best_three(along: Any, height: Any) -> tuple[Any, Any]:
        around = height.argmax(-1)[..., None].clip(1, height.shape[-1] - 2) + np.arange(-1, 2)
        return xp.take_along_axis(xp.broadcast_to(along, height.shape), around, -1), xp.take_along_axis(
            height, around, -1
        )

    def fall(height: Any) -> Any:
        return 2 * height[..., 1:2] - height[..., :1] - height[..., 2:]

    def zoom(three: tuple[Any, Any], _: Any) -> tuple[tuple[Any, Any], None]:
        along, height = three

        def closer() -> tuple[Any, Any]:
            new = along[..., :1] + (along[..., 2:] - along[..., :1]) * np.array([1, 2, 4, 5]) / 6
            order = [0, 3, 4, 1, 5, 6, 2]
            both = (
                xp.concatenate(parts, -1)[..., order] for parts in ((along, new), (height, height_at(new)))
            )
            return best_three(*both)

        return branch((fall(height) > _RESOLVED).mean() > _FEW_UNRESOLVED, closer, lambda: three), None

    probes = lines.low + span * np.linspace(0, 1, _FIRST_PROBES)
    along, height = scan(zoom, best_three(probes, height_at(probes)), (np.arange(_MOST_ZOOMS),))[0]
    spacing = along[..., 1:2] - along[..., :1]
    # The vertex and the curvature of the parabola through the three.
    bend = fall(height).clip(1e-12)
    peak = along[..., 1:2] + spacing * ((height[..., 2:] - height[..., :1]) / (2 * bend)).clip(-1, 1)
    return peak, xp.minimum(_EVEN_WITHIN * spacing / xp.sqrt(bend.clip(max=_RESOLVED)), span * _WIDEST_PEAK)


def _cuts_by_year(kernel: LifeKernel, batch: Batch, lines: Lines, years: int) -> Any:
    """For each year, where the life in place fails at its end."""
    xp = library()
    cuts = _cuts_of_life(kernel, batch, lines, 0, years)
    for life in range(1, len(batch.shape.slots)):
        in_place = np.arange(1, years + 2) > batch.start[:, life, None, None, None]
        cuts = xp.where(in_place, _cuts_of_life(kernel, batch, lines, life, years), cuts)
    return cuts


def draw_points(kernel: LifeKernel, batch: Batch, lines: Lines, offset: Any, years: int) -> Points:
    """The law and the likelihood on the `lines`. A line's points lie at its `offset` within their cells."""
    xp = library()
    shape = batch.shape
    lives = range(len(shape.slots))
    is_measured = any(shape.measured)
    peak, width = _peaks(*constant((kernel, batch, lines))) if is_measured else (0, 1)

    def stretched(along: Any) -> Any:
        return xp.arcsinh((along - peak) / width) if is_measured else along

    low, high = stretched(lines.low), stretched(lines.high)
    cuts = xp.broadcast_to(
        low + (high - low) * np.linspace(0, 1, shape.cells + 1), (*offset.shape, shape.cells + 1)
    )
    if not shape.sized or not is_eager():
        cuts = xp.sort(xp.concatenate([cuts, stretched(_cuts_by_year(kernel, batch, lines, years))], -1), -1)
    length = xp.diff(cuts, axis=-1)
    along = cuts[..., :-1] + length * offset[..., None]
    if is_measured:
        growth = xp.exp(along)
        along, length = peak + width * (growth - 1 / growth) / 2, length * width * (growth + 1 / growth) / 2

    ages, terms = zip(*(_evaluate(kernel, batch, lines, life, along) for life in lives), strict=True)
    failure_age = xp.stack(ages)
    log_likelihood = sum(terms, xp.zeros((len(along), len(shape.readers), 1, 1, 1))) + 0 * along[:, None]
    # A NaN in any finding reaches every column, as the product with zero keeps it.
    undefined = xp.isnan(failure_age).any(0) | xp.isnan(log_likelihood[:, 0])
    origin, step = lines.origin[..., None], lines.step[..., None]
    distance = ((origin**2).sum(1) + along * (2 * (origin * step).sum(1) + along * (step**2).sum(1))).max(0)
    return Points(
        along,
        length,
        xp.where(undefined, np.inf, failure_age),
        xp.where(undefined[:, None], -np.inf, log_likelihood),
        (undefined & ~(distance > _FARTHEST**2)).any((1, 2, 3)),
    )


def years_of_loss(batch: Batch, points: Points, years: int) -> Int[Any, "lives histograms sets lines points"]:
    """Of each life; one past the last year if it lasts until its repair, or to the end."""
    xp = library()
    start, end = (part.T[..., None, None, None] for part in (batch.start, batch.end))
    loss = start + xp.ceil(constant(points.failure_age).clip(1, years + 1)).astype("int32")
    return xp.where(loss <= end, loss, years + 1)
