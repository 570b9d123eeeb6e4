"""The points of a batch, summed into histograms over the axis and the outcome, and read at the centres.

likelihood(centre) = sum over points of weight * likelihood * normal density(along - centre)
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrel.core.arrays import constant, library, log, scattered, share
from jaxrel.core.kernel import is_eager
from jaxrel.core.special import LOG_SQRT_2PI
from jaxrel.lifetime.engines.hierarchical.lines import Points, years_of_loss
from jaxrel.lifetime.engines.hierarchical.plan import Batch
from jaxrel.lifetime.engines.stages.source import ChainTable, Tables
from jaxrel.lifetime.model.history import IMPOSSIBLE


class Readout(NamedTuple):
    """How the nodes and the readers see the points of a batch."""

    line_weight: Float[Any, "histograms sets nodes lines"]
    shift: Float[Any, "histograms sets nodes"]  # of each node's centres along the axis
    centres: Float[Any, "histograms readers grid"]  # without that
    first_bin: Float[Any, " histograms"]
    bin_width: Float[Any, " histograms"]

    def position(self, along: Any, bins: int) -> Float[Any, "histograms sets nodes lines points"]:
        """Of points among the bins. The outermost bins take what lies beyond, and are never read."""
        width = self.bin_width[:, None, None]
        origin = (self.first_bin[:, None, None] + self.shift) / width
        return (
            (along / width[..., None]).astype("float32")[:, :, None]
            - origin.astype("float32")[..., None, None]
        ).clip(0, bins - 1.001)

    def kernel(self, readers: slice, bins: int) -> Float[Any, "histograms readers grid bins"]:
        """The normal density of each bin around each centre, less the variance that splitting points adds."""
        xp = library()
        width = self.bin_width[:, None, None, None]
        variance = 1 - width**2 / 6
        scale = width / xp.sqrt(2 * variance)
        place = (self.centres[:, readers, :, None] - self.first_bin[:, None, None, None]) / width
        distance = (np.arange(bins) * scale).astype("float32") - (place * scale).astype("float32")
        inside = (np.arange(bins) > 0) & (np.arange(bins) < bins - 2)
        log_peak = xp.where(inside, -LOG_SQRT_2PI - xp.log(variance) / 2, -np.inf).astype("float32")
        return xp.exp(log_peak - distance**2)


def point_weights(points: Points) -> tuple[Float[Any, "histograms columns sets lines points"], Any]:
    """Length times likelihood, and ln of the factor that was taken out of each column."""
    xp = library()
    log_scale = constant(points.log_likelihood.max((2, 3, 4), keepdims=True)).clip(IMPOSSIBLE)
    weight = (
        xp.exp((points.log_likelihood - log_scale).astype("float32"))
        * points.length.astype("float32")[:, None]
    )
    return weight, log_scale[:, :, 0, 0, 0]


def _outcomes(batch: Batch, loss: Any, possible: Any, years: int) -> tuple[Any, Int[Any, "outcomes lives"]]:
    """Numbers the combinations of the lives' years of loss that occur: each point's, and the list of them."""
    xp = library()
    number = xp.zeros(loss[0].size, "int32")
    listed = xp.zeros((1, 0), "int32")
    for life, of_life in enumerate(xp.where(possible, loss, years + 1)):
        sized = (
            {} if is_eager() else {"size": min(len(listed) * (batch.shape.lengths[life] + 1), len(number))}
        )
        found, number = xp.unique(number * (years + 2) + of_life.ravel(), return_inverse=True, **sized)
        listed = xp.concatenate([listed[found // (years + 2)], found[:, None] % (years + 2)], 1)
    return number.reshape(loss[0].shape), listed


def read(batch: Batch, points: Points, reading: Readout, years: int) -> Tables:
    """The rows of the batch, or its chains."""
    xp = library()
    shape = batch.shape
    histograms, sets, in_set, _ = reading.line_weight.shape
    nodes = sets * in_set
    weight, log_scale = point_weights(points)
    loss = years_of_loss(batch, points, years)
    is_chain = len(loss) > 1
    outcome, listed = _outcomes(batch, loss, weight[:, 0] > 0, years) if is_chain else (loss[0] - 1, None)
    outcomes = years + 1 if listed is None else len(listed)

    # A point's weight is split between two bins, which keeps its mean.
    position = reading.position(points.along, shape.bins)
    lower = xp.floor(constant(position))
    first_of_node = (
        np.arange(histograms * nodes, dtype="int32").reshape(histograms, sets, in_set, 1, 1) * shape.bins
    )
    place = (lower.astype("int32") + first_of_node) * outcomes + outcome[:, :, None].astype("int32")
    of_line = reading.line_weight.astype("float32")[..., None]
    upper = (position - lower) * of_line
    binned = scattered(
        xp.moveaxis(weight, 1, -1).reshape(outcome.size, -1),
        np.arange(outcome.size, dtype="int32").reshape(outcome.shape)[:, :, None],
        xp.stack([of_line - upper, upper]),
        xp.stack([place, place + outcomes]),
        histograms * nodes * shape.bins * outcomes,
    )
    binned = binned.T.reshape(-1, histograms, nodes, shape.bins, outcomes)

    def at_centres(readers: slice, binned: Any) -> Float[Any, "histograms readers nodes grid outcomes"]:
        kernel = reading.kernel(readers, shape.bins)
        sums = kernel.reshape(histograms, 1, -1, shape.bins) @ binned
        return sums.reshape(histograms, nodes, *kernel.shape[1:3], -1).swapaxes(1, 2)

    log_scale = (log_scale + xp.where(points.undefined, np.nan, 0)[:, None])[..., None, None, None]
    cells = nodes, reading.centres.shape[-1]
    if is_chain:
        sums = xp.concatenate([at_centres(slice(1), of_column.copy()) for of_column in binned], 1)
        total = sums.sum(-1, keepdims=True)
        log_likelihood, chance = log_scale[..., 0] + log(total[..., 0]), share(sums, total)
        chains = [
            ChainTable(log_likelihood[i], chance[i], listed, batch.end[i[0]])
            for i in np.ndindex(sums.shape[:2])
        ]
        return Tables(xp.zeros((0, *cells)), xp.zeros((0, *cells, years), "float32"), chains)

    by_then = binned.copy() @ np.triu(np.ones((outcomes, outcomes), "float32"))
    log_likelihoods = []
    failed = []
    for column, (count, last) in enumerate(zip(shape.readers, np.cumsum(shape.readers), strict=True)):
        if not count:
            continue
        sums = at_centres(
            slice(last - count, last), xp.concatenate([by_then[column], by_then[0, ..., -1:]], -1)
        )
        total = sums[..., years]
        failed.append(share(sums[..., :years], total[..., None]))
        # With no findings the sum should come to one, so dividing by that takes out most of the noise.
        if shape.pooled:
            total = share(total, sums[..., -1]) if column else xp.ones_like(total)
        log_likelihoods.append(log_scale[:, column] + log(total))
    log_likelihood, chance = (xp.concatenate(parts, 1) for parts in (log_likelihoods, failed))
    return Tables(log_likelihood.reshape(-1, *cells), chance.reshape(-1, *cells, years), [])
