"""Splits beliefs into multiples of stored ones, by many small linear programmes at once."""

import numpy as np
from jaxtyping import Float, Int

_NEAREST = 8  # stored beliefs that a split may use
_FURTHER = 4  # and so many more, at growing distances up to `_REACH` times that rank
_REACH = 8
_EXCHANGES = 2
_EXCHANGED = 6
_DEEPEST = 6.0  # a likelihood's logarithm counts down to so far below its mean
_ITERATIONS = 7
_CENTRING = 0.15
_RIDGE = 1e-10
_TO_BOUNDARY = 0.97
TINY = 1e-30


def split(
    beliefs: Float[np.ndarray, "some states"],
    stored: Float[np.ndarray, "stored states"],
    gain: Float[np.ndarray, " stored"],
    prior: Float[np.ndarray, " states"],
) -> tuple[Int[np.ndarray, "some parts"], Float[np.ndarray, "some parts"]]:
    """Which `stored` beliefs to take out of each, and how much of them, for about the most `gain`.

    It begins with the nearest, and exchanges the least used for those that the limits' prices favour.
    """
    room = 1 / (beliefs + TINY)
    parts = _neighbours(beliefs, stored, prior)
    amounts, prices = _packed(stored[parts] * room[:, None], gain[parts])
    rows = np.arange(len(beliefs))[:, None]
    for _ in range(_EXCHANGES if len(stored) > parts.shape[1] + _EXCHANGED else 0):
        worth = gain / ((prices * room) @ stored.T + TINY)
        kept = parts[rows, np.argsort(amounts * gain[parts], 1)[:, _EXCHANGED:]]
        worth[rows, kept] = -np.inf
        others = np.hstack([kept, np.argpartition(-worth, _EXCHANGED, 1)[:, :_EXCHANGED]])
        more, prices = _packed(stored[others] * room[:, None], gain[others])
        is_better = np.sum(more * gain[others] - amounts * gain[parts], 1, keepdims=True) > 0
        parts, amounts = np.where(is_better, others, parts), np.where(is_better, more, amounts)
    return parts, amounts


def _neighbours(
    beliefs: Float[np.ndarray, "some states"],
    stored: Float[np.ndarray, "stored states"],
    prior: Float[np.ndarray, " states"],
) -> Int[np.ndarray, "some near"]:
    """The stored beliefs whose likelihoods have the most similar shapes."""
    weight = np.sqrt(prior + TINY)
    weight /= weight.sum()

    def shape(of: np.ndarray) -> np.ndarray:
        likelihood = of / (prior + TINY)
        logs = np.log(likelihood / ((likelihood @ weight)[:, None] + TINY) + np.exp(-_DEEPEST))
        return ((logs - (logs @ weight)[:, None]) * np.sqrt(weight)).astype("float32")

    ours, theirs = shape(beliefs), shape(stored)
    ranks = np.append(np.arange(_NEAREST), np.geomspace(_NEAREST, _REACH * _NEAREST, _FURTHER).astype(int))
    return np.argsort((theirs**2).sum(1) - 2 * ours @ theirs.T, 1)[
        :, np.unique(ranks.clip(max=len(stored) - 1))
    ]


def _packed(
    uses: Float[np.ndarray, "some parts states"], gain: Float[np.ndarray, "some parts"]
) -> tuple[np.ndarray, np.ndarray]:
    """Amounts x >= 0 with x @ `uses` <= 1 that about maximise x @ `gain`, by a primal-dual interior method.

    They are scaled at the end, so they keep the limits however few the iterations. The prices of the
    limits come second.
    """
    _, parts, states = uses.shape
    diagonal = np.arange(parts)
    unit = 1 / uses.max(2).clip(TINY)
    uses = uses * unit[..., None]
    gain = (gain * unit).clip(0)
    gain /= gain.max(1, keepdims=True).clip(TINY)

    def used(amounts: np.ndarray) -> np.ndarray:
        return (amounts[:, None] @ uses)[:, 0]

    def length(*pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Of the longest step that keeps these values positive."""
        fastest = np.max([(-change / value).max(1) for value, change in pairs], 0)
        return _TO_BOUNDARY / fastest.clip(_TO_BOUNDARY)[:, None]

    amount = np.full(gain.shape, 0.8) / uses.sum(1).max(1, keepdims=True).clip(1)
    slack = 1 - used(amount)
    of_slack, of_amount = 0.5 / states / slack, 0.5 / states / amount  # the multipliers
    for _ in range(_ITERATIONS):
        gap = (
            _CENTRING * ((of_slack * slack).sum(1) + (of_amount * amount).sum(1))[:, None] / (states + parts)
        )
        curvature = (uses * (of_slack / slack)[:, None]) @ uses.swapaxes(1, 2)
        curvature[:, diagonal, diagonal] = (
            curvature[:, diagonal, diagonal] * (1 + _RIDGE) + of_amount / amount
        )
        slope = gain + gap / amount - (uses @ (gap / slack)[..., None])[..., 0]
        more = np.linalg.solve(curvature, slope[..., None])[..., 0]
        freed = -used(more)
        slack_change = (gap - of_slack * (slack + freed)) / slack
        amount_change = (gap - of_amount * (amount + more)) / amount
        primal = length((amount, more), (slack, freed))
        dual = length((of_slack, slack_change), (of_amount, amount_change))
        amount, slack = amount + primal * more, slack + primal * freed
        of_slack, of_amount = of_slack + dual * slack_change, of_amount + dual * amount_change
    return np.nan_to_num(amount * unit / used(amount).max(1, keepdims=True).clip(TINY)).clip(0), of_slack
