"""All the histograms of a replicate, as the tables that the stages combine."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import Uniforms, constant, library, on_host, run, scattered, share
from jaxrel.core.kernel import is_eager
from jaxrel.core.lattice import lattice_words
from jaxrel.lifetime.engines.hierarchical.histograms import Readout, point_weights, read
from jaxrel.lifetime.engines.hierarchical.lines import Lines, Points, draw_points, years_of_loss
from jaxrel.lifetime.engines.hierarchical.nesting import Nesting
from jaxrel.lifetime.engines.hierarchical.plan import Batch, make_plan
from jaxrel.lifetime.engines.stages.cells import REACH, Cells
from jaxrel.lifetime.engines.stages.proposal import NormalProposal, aim_at, shifted_lattices, widened
from jaxrel.lifetime.engines.stages.source import Assignment, Tables, TableSource
from jaxrel.lifetime.model.components import rare_chances
from jaxrel.lifetime.model.lives import BLOCK, LifeKernel
from jaxrel.lifetime.model.record import Window
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation

_PROBES = 256  # pairs of opposite points that find the way to failure
_AGES = 1e-3, 1e7  # years, between which they tell ages apart
_WIDENING = 1.0  # of the lines' proposal
_FIRST_WIDENING = 0.3  # and again before any survey, which must find the failures
_MINOR = 0.01  # of the likeliest histogram's failures in a year: fewer matter less to the lines' fit
_EVEN = 0.5  # a chance that needs no help to be sampled
_POINTS_AT_ONCE = 2**19, 2**23  # times their nodes: on the host, and in a kernel
_LEAST_LINES_OF_A_SURVEY = 128
_SETTLED_LINES = 4  # effective ones for each residual


class Aim(NamedTuple):
    """Where the lines of a batch stand."""

    trend: Float[Any, "histograms random"]  # in which the variables' normals hasten failure
    across: NormalProposal
    effective: Float[Any, " histograms"]  # the lines that its fit rested on, for each residual


class Drawn(NamedTuple):
    """Some histograms of a batch, before they are summed."""

    batch: Batch
    points: Points
    reading: Readout
    axis: Float[Any, "histograms residuals"]
    residuals: Float[Any, "histograms sets lines residuals"]  # where each line crosses the axis' origin
    across: Float[Any, "histograms sets lines residuals-1"]  # the same, as the proposal drew it


class HistogramSource(TableSource):
    """The components' tables, from lines that are drawn afresh in each replicate.

    A variable's normal is `outer @ node + velocity * inner factor + own * residual`, and a reader's has its
    location added if it is the `axis` variable.
    """

    kernel: LifeKernel
    batches: list[Batch]
    own: Float[Any, "components random"]
    outer: Float[Any, "components random outer"]
    velocity: Float[Any, "components random"]
    axis: Float[Any, " random"]
    rare: (
        Float[Any, "components random"] | None
    )  # the chance of a variable that is seldom other than one value
    basis: Float[Any, "shared 1+outer"]  # the common factors from the inner ones, all alike, and from a node
    years: int

    def first_tuning(self) -> list[Aim]:
        """Wide lines around the prior."""
        xp = library()
        aims = []
        for batch in self.batches:
            across = max(map(max, batch.shape.slots))
            count = len(batch.component)
            proposal = NormalProposal.prior(across, (count,), widened(across, _FIRST_WIDENING))
            aims.append(Aim(_trend(self.kernel, batch.component, len(self.axis)), proposal, xp.zeros(count)))
        return aims

    def is_settled(self, tuning: list[Aim]) -> bool:
        """Whether nine in ten fits rested on enough lines."""
        return bool(np.quantile(np.concatenate([aim.effective for aim in tuning]), 0.1) >= _SETTLED_LINES)

    def tabulate(
        self, cells: Cells, tuning: list[Aim], fineness: float, uniforms: Uniforms, *, rarest: Any = None
    ) -> tuple[Tables, list[Aim]]:
        """The rows and the chains of all batches."""
        xp = library()
        survey = rarest is not None
        tables = []
        surveyed = []
        for batch, aim in zip(self.batches, tuning, strict=True):
            by_line = []
            for drawn in self.draw(batch, aim, cells, fineness, uniforms, survey=survey):
                tables.append(read(drawn.batch, drawn.points, drawn.reading, self.years))
                by_line += [_by_line(constant(drawn), cells, self.years)] if survey else []
            surveyed.append([xp.concatenate(parts) for parts in zip(*by_line, strict=True)])
        refitted = _refitted(tuning, surveyed, rarest) if survey else tuning
        log_likelihood, failed, chains = zip(*tables, strict=True)
        return Tables(
            xp.concatenate(log_likelihood), xp.concatenate(failed), [c for some in chains for c in some]
        ), refitted

    def draw(
        self,
        batch: Batch,
        aim: Aim,
        cells: Cells,
        fineness: float,
        uniforms: Uniforms,
        *,
        survey: bool = False,
    ) -> Iterator[Drawn]:
        """The points of a batch, for as many histograms at a time as memory allows."""
        nodes = len(cells.nodes)
        sets = nodes // batch.nodes_in_a_set(nodes)
        # More sets of nodes bring more lines by themselves.
        usual_sets = self.nodes // batch.nodes_in_a_set(self.nodes)
        lines = max(int(batch.shape.lines * max(fineness * usual_sets / sets, min(fineness, 1))), BLOCK)
        lines = max(lines // 2, _LEAST_LINES_OF_A_SURVEY // sets, BLOCK) if survey else lines
        at_once = max(
            _POINTS_AT_ONCE[not is_eager()] // (nodes * lines * (batch.shape.cells + self.years)), 1
        )
        for first in range(0, len(batch.component), at_once):
            some = slice(first, first + at_once)
            its_aim = Aim(
                aim.trend[some], NormalProposal(*(part[some] for part in aim.across)), aim.effective[some]
            )
            yield self._draw(batch.chosen(some), its_aim, cells, sets, lines, uniforms)

    def _draw(self, batch: Batch, aim: Aim, cells: Cells, sets: int, lines: int, uniforms: Uniforms) -> Drawn:
        xp = library()
        shape = batch.shape
        slots = np.array(shape.slots)
        variable = np.zeros(slots.max() + 1, int)  # of each residual
        variable[slots] = np.arange(slots.shape[1])
        count = len(batch.component)
        own, outer, velocity = (part[batch.component] for part in (self.own, self.outer, self.velocity))
        rare = None if self.rare is None else self.rare[batch.component][:, variable]

        def among_residuals(normals: Any) -> Any:
            """A change of the variables' normals, in residual standard deviations."""
            return (normals / own.clip(1e-9)[:, None])[..., variable]

        drift, push = (among_residuals(part)[:, 0] for part in (velocity[:, None], self.axis))
        push = push * (batch.offset != 0).any(1, keepdims=True)
        # Where nothing moves the centre, the axis is free to cross the years of failure, or a measurement.
        sharpest = max(range(len(slots)), key=lambda life: (shape.measured[life] > 0, life))
        trend = (aim.trend * own)[:, variable] * np.isin(np.arange(len(variable)), slots[sharpest])
        if rare is not None:
            trend = xp.where(rare < _EVEN, 0, trend + 1e-9)
        axes = _orthogonal(constant(_first_not_zero(drift, push, trend)))
        axis = axes[..., 0]
        centres = (push * axis).sum(1)[:, None, None] * batch.offset[..., None] + (drift * axis).sum(1)[
            :, None, None
        ] * cells.grid

        factors = outer.shape[-1]
        means = cells.nodes[:, :factors] @ outer.swapaxes(1, 2) + cells.shift[:, None] * velocity[:, None]
        middle = (outer @ cells.middle[:factors])[:, None] if shape.shares_lines else means
        moved = (among_residuals(means - middle) @ axes).reshape(count, sets, -1, len(variable))
        moved = moved if shape.shares_lines else xp.zeros_like(moved)
        first, last = constant((centres.min((1, 2)) - shape.reach, centres.max((1, 2)) + shape.reach))
        low, high = constant((first + moved[..., 0].min((1, 2)), last + moved[..., 0].max((1, 2))))

        lattice = shifted_lattices(uniforms, (count, sets), lines, len(variable))
        across, log_line = aim.across.place(lattice[..., :-1].reshape(count, sets * lines, -1), _WIDENING)
        across, log_line = across.reshape(count, sets, lines, -1), log_line.reshape(count, sets, lines)
        residuals = across @ axes[:, None, :, 1:].swapaxes(-1, -2)
        if rare is not None:
            residuals, log_ratio = _crowded(residuals, xp.where(axis == 0, rare, _EVEN)[:, None, None])
            log_line = log_line + log_ratio.sum(-1)
        aside = moved[..., 1:]
        log_line = (
            log_line[:, :, None] + aside @ across.swapaxes(-1, -2) - (aside**2).sum(-1, keepdims=True) / 2
        )

        origin = middle[:, :, None, None] + own[:, None, None, None] * residuals[..., slots]
        step = (own[:, None] * axis[:, slots])[:, None, None]
        placed = Lines(
            origin=xp.moveaxis(origin, (-2, -1), (0, 1)),
            step=xp.moveaxis(step, (-2, -1), (0, 1)),
            low=low[:, None, None, None],
            high=high[:, None, None, None],
            node=cells.nodes[:: len(cells.nodes) // sets],
        )
        # Folded, the offset is a continuous function on the lattice's torus.
        points = draw_points(self.kernel, batch, placed, xp.abs(2 * lattice[..., -1] - 1), self.years)
        # Fixed bins would bias a sharp peak or edge, by where it falls between two of them.
        width = (last - first) / (shape.bins - 2)
        first_bin = first + width * (uniforms(count) - 0.5)
        reading = Readout(xp.exp(log_line) / lines, moved[..., 0], centres, first_bin, width)
        return Drawn(batch, points, reading, axis, residuals, across)


def _first_not_zero(*directions: Any) -> Any:
    xp = library()
    chosen = np.eye(directions[0].shape[-1])[0]
    for direction in reversed(directions):
        chosen = xp.where((direction != 0).any(-1, keepdims=True), direction, chosen)
    return chosen


def _orthogonal(direction: Float[Any, "*some normals"]) -> Float[Any, "*some normals normals"]:
    """A reflection whose first column is along `direction`."""
    xp = library()
    identity = np.eye(direction.shape[-1])
    unit = direction / xp.linalg.norm(direction, axis=-1, keepdims=True)
    sign = xp.where(unit[..., :1] > 0, 1, -1)
    normal = unit + sign * identity[0]
    matrix = sign[..., None] * (
        normal[..., None] * normal[..., None, :] / xp.abs(normal[..., :1, None]) - identity
    )
    return xp.concatenate([unit[..., None], matrix[..., 1:]], -1)


def _crowded(normals: Any, chance: Any) -> tuple[Any, Any]:
    """Standard normals, moved so that half of them lie in the upper tail of this `chance`; and log-weights.

    A gross defect would otherwise be on one line of a histogram, or on none.
    """
    xp = library()
    if is_eager():
        from scipy import special  # slow to import
    else:
        from jax.scipy import special
    upper = normals > 0
    ratio = 2 * xp.where(upper, chance, 1 - chance)
    moved = special.ndtri((ratio * special.ndtr(-xp.abs(normals))).clip(1e-37))
    return xp.where(chance < _EVEN, xp.where(upper, -moved, moved), normals), xp.log(ratio)


def _by_line(
    drawn: Drawn, cells: Cells, years: int
) -> tuple[Any, Float[Any, "histograms columns lines years+1"]]:
    """Where the lines stand; and the share that each has in the failures by each year, and last in all."""
    xp = library()
    batch, points, reading, _, _, across = drawn
    count, sets, lines, _ = points.along.shape
    # All the centres as one normal distribution.
    of_grid = xp.ptp(reading.centres[:, 0], axis=-1) / (2 * REACH)
    variance = 1 + of_grid**2 + reading.centres[..., 0].var(1) + reading.shift.var((1, 2))
    distance = points.along - reading.centres.mean((1, 2))[:, None, None, None]
    of_line = (cells.typical.reshape(sets, -1, 1) * reading.line_weight).sum(2)
    density = xp.exp(-(distance**2) / (2 * variance[:, None, None, None])) * of_line[..., None]
    weight = xp.moveaxis(point_weights(points)[0], 1, -1).reshape(density.size, -1)

    first_of_line = (years + 1) * np.arange(count * sets * lines).reshape(count, sets, lines, 1)
    place = first_of_line + years_of_loss(batch, points, years)[-1] - 1
    rows = np.arange(density.size).reshape(density.shape)
    by_year = scattered(weight, rows, density.astype("float32"), place, count * sets * lines * (years + 1))
    by_then = xp.moveaxis(by_year.reshape(count, sets * lines, years + 1, -1).cumsum(2), -1, 1)
    return across.reshape(count, sets * lines, -1), share(by_then, by_then[..., -1:].sum(2, keepdims=True))


def _refitted(aims: list[Aim], surveyed: list[Any], rarest: Any) -> list[Aim]:
    """Lines for the posterior of each column, and as much for its failures in the years that matter."""
    xp = library()
    chances = [shares[..., :-1].sum(2, keepdims=True) for _, shares in surveyed]
    likeliest = xp.stack([chance.max((0, 1, 2)) for chance in chances]).max(0)
    refitted = []
    for aim, (across, shares), chance in zip(aims, surveyed, chances, strict=True):
        failures = shares[..., :-1] / xp.maximum(chance, (_MINOR * likeliest).clip(rarest))
        weights = aim_at(
            shares[..., -1], xp.moveaxis(failures, 2, -1).reshape(len(shares), -1, shares.shape[2])
        )
        effective = share(weights.sum(1) ** 2, (weights**2).sum(1)) / (across.shape[-1] + 1)
        refitted.append(Aim(aim.trend, aim.across.refitted(across, weights), effective))
    return refitted


def _trend(kernel: LifeKernel, component: Any, random: int) -> Float[Any, "components random"]:
    """The regression of -ln of the age at failure on the variables' normals."""
    xp = library()
    uniforms = lattice_words(random, _PROBES) / 2.0**32 + 0.5 / _PROBES
    normals = np.log(uniforms / (1 - uniforms))  # wider than the prior, so that some fail within the life
    both = np.concatenate([normals, -normals], 1)[:, None]
    age = kernel(
        component, 0 * component, xp.broadcast_to(both, (random, len(component), 2 * _PROBES))
    ).failure_age
    log_age = xp.log(xp.nan_to_num(constant(age), nan=_AGES[1]).clip(*_AGES))
    return (log_age[:, _PROBES:] - log_age[:, :_PROBES]) @ np.linalg.pinv(normals) / 2


def histogram_source(
    system: System, observations: Sequence[Observation], windows: Sequence[Window], nesting: Nesting
) -> tuple[HistogramSource, Assignment]:
    """The source for these `windows`, and what each life reads."""
    components = system.components
    kernel = LifeKernel.of(system, observations)
    batches, assignment = make_plan(system, observations, windows, nesting, kernel)
    layout = components.shared_layout
    factors = [
        (layout[name].start, on_host(components.variables.factors[name])) if name in layout else None
        for name in components.random
    ]
    count = len(components.names)
    own, loadings, basis = run(
        _loadings, kernel, factors, count, components.shared_count, nesting.inner, nesting.directed
    )
    chances = on_host(rare_chances(components))
    xp = library()
    rare = (
        xp.stack([chances.get(k, np.full(count, _EVEN)) for k in range(len(factors))], 1) if chances else None
    )
    source = HistogramSource(
        dimension=nesting.dimension,
        nodes=nesting.nodes,
        groups=max(len(nesting.inner), 1),
        speed=nesting.speed,
        kernel=kernel,
        batches=batches,
        own=own,
        outer=loadings[1],
        velocity=loadings[0],
        axis=(np.arange(len(factors)) == nesting.axis).astype(float),
        rare=rare,
        basis=basis,
        years=system.years,
    )
    return source, assignment


def _loadings(
    kernel: LifeKernel,
    factors: list[Any],
    count: int,
    shared: int,
    inner: tuple[int, ...],
    directed: tuple[int, ...],
) -> tuple[Any, tuple[Any, Any], Any]:
    """`own`, `velocity` and `outer`, and `basis`. `factors` has each variable's, and where they begin."""
    xp = library()
    if directed:
        trend = _trend(kernel, np.linspace(0, count - 1, min(count, 8)).astype(int), len(factors)).mean(0)
        # The small constant keeps the mix among these factors, even if nothing ever fails.
        mix = sum(
            (trend[k] * factors[k][1].loading.mean() + 1e-6) * (np.arange(shared) == factors[k][0])
            for k in directed
        )
        basis = _orthogonal(constant(mix))
    else:
        outer = np.setdiff1d(np.arange(shared), inner)
        basis = xp.asarray(
            np.column_stack([np.isin(np.arange(shared), inner), np.arange(shared)[:, None] == outer]), float
        )
    own = []
    loadings = []
    for start, of_variable in (entry or (0, None) for entry in factors):
        loading = xp.zeros((count, basis.shape[1]))
        if of_variable is not None:
            loading = loading + (of_variable.loading[..., None] * basis[start + of_variable.index]).sum(0)
        own.append(xp.ones(count) * (1 if of_variable is None else of_variable.own))
        loadings.append(loading)
    stacked = xp.stack(loadings, 1)
    return xp.stack(own, 1), (stacked[..., 0], stacked[..., 1:]), basis
