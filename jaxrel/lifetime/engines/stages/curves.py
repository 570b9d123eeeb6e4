"""The structure's chances by year: means over histories, or exact sums for a series system."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrel.core.arrays import Uniforms, branch, constant, each, library, log, log_complement, share
from jaxrel.lifetime.engines.stages.following import Parts, PathSampler, follow
from jaxrel.lifetime.engines.stages.posterior import CellPosterior, lost_in_years
from jaxrel.lifetime.engines.stages.problem import StagedModel
from jaxrel.lifetime.model.response import Response

# Lots of batches. Each batch has so many paths for each of the targets that it numbers, which may recur.
Batches = list[tuple[Int[Any, "batches targets"], int]]
_PART_LOST = 0.2  # of the years so far, for which a damaged state has typically lasted
_LIKELY = 0.5  # a chance to have failed. Below it, survival is known best as its complement


class Curves(NamedTuple):
    """Posterior means of the whole structure's likelihood, over the guess at it, times each quantity."""

    annual: Float[Any, " years"]
    cumulative: Float[Any, " years"]
    first_failure: Float[Any, " years"]  # fails in this year and not before
    standing: Float[Any, " years"]  # has not failed before this year
    unlisted: Float[Any, " years"]  # the part of `annual` from states that the capacity table lacks


class Noise(NamedTuple):
    """What tells the errors of the histories from those of the tables. Each has the three curves."""

    variance: Float[Any, "3 years"]  # of the histories, relative
    smooth: Float[Any, "3 years"]  # exact means of h, which vary only with the tables
    spread: Float[Any, " targets"]  # the relative variance of one path, as far as the accuracy depends on it
    paths: Float[Any, " years"]


class Whole(NamedTuple):
    """What the evidence of the whole structure changes, beyond the guess at it."""

    ratio: Float[Any, " windows"]  # the mean of its likelihood over the guess
    spread: Float[Any, " windows"]  # the relative variance of one path
    paths: Float[Any, " windows"]
    parts: Float[Any, "parts years"]  # to add to the chances of the components, and then of the members


def _totals(batches: Batches, targets: int, sums_of: Any, uniforms: Uniforms) -> tuple[Any, list[Any]]:
    """For each target: its paths, and the sums over its batches of `sums_of(numbers, paths, uniforms)`."""
    xp = library()
    totals = []
    for numbers, paths in batches:
        stream = uniforms.in_loop()
        sums = each(lambda i, some: sums_of(some, paths, stream(i)), np.arange(len(numbers)), numbers)  # noqa: B023
        belongs = (xp.asarray(numbers) == np.arange(targets)[:, None, None]).astype("float32")
        totals.append([paths * belongs.sum((1, 2)), *(xp.tensordot(belongs, part, 2) for part in sums)])
    paths, *sums = (sum(parts) for parts in zip(*totals, strict=True))
    return paths, sums


def sample_curves(
    problem: StagedModel,
    posterior: CellPosterior,
    sampler: PathSampler,
    batches: Batches,
    ratio: Any,
    uniforms: Uniforms,
) -> tuple[Curves, Noise]:
    """By histories. `ratio` is the mean of the likelihood over the guess, in each window."""
    xp = library()
    assert problem.questions is not None
    targets, of_year, earlier, looks_on = problem.questions
    units = problem.merged or problem.single
    whole = ratio[problem.calendar.window]

    def sums_of(numbers: Any, paths: int, uniforms: Uniforms) -> tuple[Any, Any, Any]:
        its_sampler = sampler._replace(h=sampler.h[numbers])
        path = follow(
            problem,
            units,
            posterior,
            its_sampler,
            some := targets.chosen(numbers),
            paths,
            uniforms,
            looks_on=looks_on,
        )
        untimed = path.histories.weight * path.weight
        weight = untimed * path.histories.timing * xp.exp(path.log_ratio)
        standing = weight * xp.exp(path.log_before)
        annual = weight * path.chance
        # The timing's weight averages 1 whichever units are lost. So its noise can be taken out with a guess
        # at each value that goes by those alone: that the last state had lasted for a part of the years.
        noise = untimed * (path.histories.timing - 1) * ratio[some.window, None]
        survived, stood = (
            constant(noise * xp.exp(path.log_stands * (_PART_LOST * years)[:, None]))
            for years in (problem.calendar.survived[some.window], some.first - 1)
        )
        chance = constant(path.chance)
        first = standing * -xp.expm1(path.log_within) - stood * chance
        annual = annual - survived * chance
        values = xp.stack([annual, first, standing - stood, annual * path.unlisted], 1)
        products = constant(values[:, :3] @ values[:, :3].swapaxes(1, 2))
        return values.sum(-1), products, paths * path.histories.mean_h

    paths, (sums, products, mean_h) = _totals(batches, len(targets.year), sums_of, uniforms)
    mean = (sums / paths[:, None]).clip(0)
    annual, first, standing, unlisted = mean[of_year].T * problem.wanted
    before = earlier @ mean[:, 1] * problem.wanted
    likely = before > _LIKELY * whole
    standing = xp.where(likely, standing, whole - before)
    curves = Curves(annual, xp.where(likely, whole - standing, before) + first, first, standing, unlisted)

    fixed, mean = constant((curves, mean[:, :3]))
    of_a_path = products / paths[:, None, None] - mean[:, :, None] * mean[:, None]
    covariance = (of_a_path / paths[:, None, None])[of_year]
    of_annual, of_first, of_standing = (covariance[:, i, i] for i in range(3))
    of_before = earlier @ (of_a_path[:, 1, 1] / paths)
    between = likely * covariance[:, 1, 2]
    of_standing = xp.where(likely, of_standing, of_before)
    variance = xp.stack(
        [
            share(of_annual, fixed.annual**2),
            share(of_standing + of_first - 2 * between, fixed.cumulative**2),
            share(of_first, fixed.first_failure**2)
            + share(of_standing, fixed.standing**2)
            - 2 * share(between, fixed.first_failure * fixed.standing),
        ]
    ).clip(0)
    mean_h = mean_h / paths
    own = mean_h[of_year]
    smooth = xp.stack([own, own + earlier @ mean_h, own])
    spread = _spread(
        problem, fixed, constant(whole), variance * paths[of_year], mean[:, 1], of_a_path[:, 1, 1], likely
    )
    return curves, Noise(variance, smooth, spread, paths[of_year])


def _spread(
    problem: StagedModel, curves: Curves, whole: Any, of_years: Any, first: Any, of_first: Any, likely: Any
) -> Float[Any, " targets"]:
    """The relative variance of one path of each target, in whichever quantity needs the most paths.

    A sum of first failures f meets the target if each one's variance is within the target's x f x the sum.
    """
    xp = library()
    assert problem.questions is not None
    _, of_year, earlier, _ = problem.questions
    hazard = share(curves.first_failure, curves.standing) * whole
    binds = xp.stack([curves.annual, curves.cumulative, hazard]) >= whole * xp.exp(
        problem.accuracy.log_negligible - 1
    )
    own = (of_year[:, None] == np.arange(len(first))) & problem.wanted[:, None]
    direct = xp.stack([binds[0], binds[1] & likely, binds[2] & problem.accuracy.of_hazard])
    of_year_itself = (own * (direct * of_years).max(0)[:, None]).max(0)
    adds_to = ((earlier > 0) | own) & (binds[1] & ~likely)[:, None]
    least_sum = xp.where(adds_to, curves.cumulative[:, None], np.inf).min(0)
    return xp.maximum(of_year_itself, share(of_first, first) / least_sum)


def sample_whole(
    problem: StagedModel, posterior: CellPosterior, sampler: PathSampler, batches: Batches, uniforms: Uniforms
) -> Whole:
    """By histories of single components.

    A part's chance under the guess is an exact sum. The histories add the difference between its share of
    their weight with the true likelihood, and with the guess. With a good guess, that is next to nothing.
    """
    xp = library()
    targets = problem.witnesses
    assert targets is not None
    units = problem.single
    window_of_year = problem.calendar.window
    kinds = [units.components] if problem.members is None else [units.components, units.members]

    def sums_of(number: Any, paths: int, uniforms: Uniforms) -> tuple[Any, ...]:
        """For a batch of one target."""
        target = targets.chosen(number)
        its_sampler = sampler._replace(h=sampler.h[number])
        path = follow(problem, units, posterior, its_sampler, target, paths, uniforms, looks_on=True)
        weight = (path.histories.weight * path.weight)[0]
        weights = xp.stack([weight * xp.exp(path.log_ratio[0]), weight])
        parts = [Parts(columns, units, path.histories.loss[:, 0]) for columns in kinds]
        shares = share(weights, weights.sum(1, keepdims=True))
        change = (shares[0] - shares[1]).astype("float32")
        nothing = xp.zeros(sum(len(columns.lasting) for columns in kinds), "float32")

        def in_year(year: Any, window: Any) -> Any:
            def of_parts() -> Any:
                return xp.concatenate([change @ some.lost(year[None]).astype("float32") for some in parts])

            return branch(window == target.window[0], of_parts, lambda: nothing)

        by_year = each(in_year, np.arange(1, len(window_of_year) + 1), window_of_year)
        spread = constant(paths * (change**2).sum())
        return weights.sum(1)[None], paths * spread[None], paths * by_year.T[None]

    paths, (sums, spread, parts) = _totals(batches, len(targets.year), sums_of, uniforms)
    of_window = (targets.window == np.arange(len(problem.calendar.until))[:, None]).astype("float32")
    return Whole(
        ratio=of_window @ share(sums[:, 0], sums[:, 1]) + (1 - of_window.sum(1)),
        spread=of_window @ (spread / paths),
        paths=(of_window @ paths).clip(1),
        parts=(parts / paths[:, None, None]).sum(0),
    )


def series_curves(problem: StagedModel, posterior: CellPosterior, intact: Response) -> Curves:
    """Of a structure that fails with its first loss, by year and node, times the node's weight.

    Given the node the groups are independent, so the chance of no loss is a product of sums.
    """
    xp = library()
    assert problem.series is not None
    sums, group, piece, _ = problem.series
    units = problem.single
    window = problem.calendar.window
    year = np.arange(len(window))
    inner = posterior.inner[window, group[piece]]

    def log_none_lost(log_of_pieces: Any, year: Any) -> Float[Any, "years nodes"]:
        log_none = log_of_pieces[piece, :, :, year].astype(float)
        lost = (inner * -xp.expm1(log_none)).sum(-1)
        log_kept = log((inner * xp.exp(log_none)).sum(-1))
        return xp.where(lost < _LIKELY, log_complement(lost), log_kept.clip(-1e3)).sum(0)

    ever = log_in_place = sums.add(log_complement(posterior.lost))
    now = by_now = log_none_lost(log_in_place, year)
    if units.any_repaired or posterior.chains:
        last = xp.minimum(year, units.table_end[: units.rows.count, None, None, None] - 1).clip(0)
        of_chains = [
            (chain.chance @ (lost_in_years(chain, len(year)).cumsum(1) > 0).astype("float32"))[None]
            for chain in posterior.chains
        ]
        ever_lost = xp.concatenate(
            [xp.take_along_axis(posterior.lost[: units.rows.count], last, -1), *of_chains]
        )
        ever = sums.add(log_complement(ever_lost))
        by_now = log_none_lost(ever, year)
    before = log_none_lost(ever, (year - 1).clip(0)) * (year > 0)[:, None]

    # The intact structure may fail too, in the years that are not known to have been survived.
    carries = intact.log_stands[:, None]
    counted = (year < year[:, None]) & (year >= problem.calendar.survived[window, None])
    carried = counted.astype(carries.dtype) @ carries
    weight = posterior.node[window] * problem.wanted[:, None]
    standing = xp.exp(before + carried)
    return Curves(
        annual=weight * -xp.expm1(now + carries),
        cumulative=weight * -xp.expm1(by_now + carried + carries),
        first_failure=weight * standing * -xp.expm1((by_now - before).clip(max=0) + carries),
        standing=posterior.node[window] * standing,
        unlisted=0 * weight,
    )
