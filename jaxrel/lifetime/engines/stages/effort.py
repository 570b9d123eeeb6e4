"""How many cells and histories a replicate gets."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrel.lifetime.engines.driver import FOR_AN_INTERVAL
from jaxrel.lifetime.engines.stages.cells import REACH, grid_step
from jaxrel.lifetime.engines.stages.curves import Batches
from jaxrel.lifetime.engines.stages.problem import StagedModel
from jaxrel.lifetime.engines.stages.replicate import Effort, ReplicateSums, Tuning
from jaxrel.lifetime.model.record import padded_size

_SHARE_OF_CURVES = 0.65  # of the variance that the target allows, for the histories of the curves,
_SHARE_OF_WHOLE = 0.1  # and for those of the evidence of the whole structure
_FIRST_SPREAD = 0.65  # the relative variance of a path, until a replicate has shown it
_LEAST_PATHS = 128  # of a target in a replicate, even if it is negligible
_LEAST_FOR_WHOLE = 512
_STEPS_OF_A_REPLICATE = 2**23  # of paths through units and years, that take as long as the first tables
_COARSE_FROM_COV = 0.05  # a target so loose gets coarse tables
_COARSE = 0.25  # the fineness for that
_MOST_POINTS = 128  # of the grid
_MOST_REFINED = 2**26  # entries of a replicate's tables
_PATHS_IN_A_KERNEL = 512  # of each target in a batch; one that needs more is listed more often
# In a batch: the entries of one table of the backward pass, the steps of all paths, and the entries of all
# its tables. The host's keep within its caches.
_ON_HOST = 2**16, 2**22, 2**26
_IN_A_KERNEL = 2**26, 2**24, 2**27


def grid_points(span: float, step: float) -> int:
    """So many cover the `span`."""
    return min(max(math.ceil(span / step), 8), _MOST_POINTS)


def first_effort(nodes: int, speed: float, cov: float = 0.0) -> Effort:
    """With a grid for the prior of inner factors of this `speed`; and coarse tables for a rough `cov`."""
    return Effort(
        nodes,
        grid_points(2 * REACH, grid_step(speed)) if speed else 1,
        _COARSE if cov >= _COARSE_FROM_COV else 1,
    )


def finer(problem: StagedModel, effort: Effort, factor: int) -> Effort:
    """With so many times the lines, and as far as memory allows the nodes.

    Each node has its own shift of the grid, so more nodes refine that too.
    """
    entries = len(problem.single.table_group) * effort.nodes * effort.points * len(problem.wanted)
    room = 1 << max(_MOST_REFINED // entries, 1).bit_length() - 1
    nodes = effort.nodes * (min(factor, room) if effort.nodes * effort.points > 1 else 1)
    return effort._replace(nodes=nodes, fineness=factor * effort.fineness)


def work_of_a_path(problem: StagedModel) -> float:
    """In replicates of the first tables."""
    return (len(problem.single.step) + len(problem.wanted)) / _STEPS_OF_A_REPLICATE


def work_of(problem: StagedModel, effort: Effort) -> float:
    """That of a replicate, in the same unit."""
    paths = sum(numbers.size * paths for numbers, paths in effort.for_curves + effort.for_whole)
    return effort.fineness + paths * work_of_a_path(problem)


def first_paths(problem: StagedModel, cov: float) -> np.ndarray:
    """In each replicate, for the targets of the curves and then for those of the whole structure."""
    targets = 0 if problem.questions is None else len(problem.questions.targets.year)
    witnesses = 0 if problem.witnesses is None else len(problem.witnesses.year)
    paths = _FIRST_SPREAD / (FOR_AN_INTERVAL * _SHARE_OF_CURVES * cov**2)
    return np.repeat([paths, _LEAST_FOR_WHOLE], [targets, witnesses]).clip(_LEAST_PATHS)


def needed_paths(problem: StagedModel, runs: ReplicateSums, cov: float) -> np.ndarray:
    """The same, by what some stacked replicates showed."""
    allowed = FOR_AN_INTERVAL * cov**2
    needed = [np.zeros(0)]
    if runs.noise is not None:
        needed.append(runs.noise.spread.mean(0) / (_SHARE_OF_CURVES * allowed))
    if runs.whole is not None and problem.witnesses is not None:
        spread = runs.whole.spread.mean(0)[problem.witnesses.window]
        needed.append((spread / (_SHARE_OF_WHOLE * allowed)).clip(_LEAST_FOR_WHOLE))
    # Paths that are all alike still leave an error of one over their number.
    return np.concatenate(needed).clip(max(_LEAST_PATHS, 1 / cov))


def with_paths(
    problem: StagedModel, tuning: Tuning, effort: Effort, paths: Float[Any, " targets"], *, on_host: bool
) -> Effort:
    """`effort`, with batches that give each target at least so many `paths`."""
    for_curves, for_whole = np.split(
        paths.clip(_LEAST_PATHS), [0 if tuning.for_curves is None else len(tuning.for_curves.h)]
    )
    cells = effort.nodes * effort.points
    entries, path_steps, all_entries = _ON_HOST if on_host else _IN_A_KERNEL
    batches = _on_host if on_host else _in_a_kernel
    curves: Batches = []
    whole: Batches = []
    if tuning.for_curves is not None:
        units = problem.merged or problem.single
        table = cells * tuning.for_curves.h.shape[1]
        most_targets = max(min(entries // table, all_entries // (table * len(units.step))), 1)
        curves = batches(for_curves, most_targets, path_steps // (len(units.step) + len(problem.wanted)))
    if tuning.for_whole is not None:
        whole = batches(for_whole, 1, path_steps // (len(problem.single.step) + len(problem.wanted)))
    return effort._replace(for_curves=curves, for_whole=whole)


def _on_host(needed: np.ndarray, most_targets: int, most_paths: int) -> Batches:
    """Targets that need about as many paths share a batch."""
    repeats = np.ceil(needed / most_paths).astype(int)
    numbers = np.repeat(np.arange(len(needed)), repeats)
    paths = np.ceil(needed / repeats).astype(int)[numbers]
    order = np.argsort(-paths, kind="stable")
    batches = []
    while len(order):
        most = int(paths[order[0]])
        count = min(most_targets, max(most_paths // most, 1), np.sum(paths[order] > 0.7 * most))
        batches.append((numbers[order[:count]][None], most))
        order = order[count:]
    return batches


def _in_a_kernel(needed: np.ndarray, most_targets: int, most_paths: int) -> Batches:
    """Batches of one shape, which is one of a few."""
    paths = min(padded_size(int(np.median(needed)), _PATHS_IN_A_KERNEL), padded_size(most_paths // 2))
    numbers = np.repeat(np.arange(len(needed)), np.ceil(needed / paths).astype(int).clip(1))
    count = -(-len(numbers) // min(most_targets, max(most_paths // paths, 1)))
    return [(np.resize(numbers, (count, -(-len(numbers) // count))), paths)]
