"""From scores to arms. An arm is an integer, and the control is 0."""

from typing import Any

import numpy as np

from .arrays import Floats, Indices


def choose_arms(scores: Floats, dtype: type[np.integer] = np.intp) -> Indices:
    """Return the best arm ``(..., n)`` from scores ``(..., arms - 1, n)`` over the control's.

    A tie goes to the earlier arm.
    """
    best = scores[..., 0, :]
    arms: Any = (best > 0).astype(dtype)
    for arm in range(2, scores.shape[-2] + 1):
        own = scores[..., arm - 1, :]
        # This is several times as fast as assignment through a mask.
        np.maximum(arms, ((own > best) & (own > 0)) * dtype(arm), out=arms)
        best = np.maximum(best, own)
    return arms


def with_control(scores: Floats) -> Floats:
    """Put the control's row of zeros before the other arms' rows."""
    return np.concatenate([np.zeros(scores[..., :1, :].shape, scores.dtype), scores], axis=-2)


def indicators(arms: Indices, n_arms: int) -> Floats:
    """Return ``(n, arms)`` with a one at each row's arm."""
    return (np.arange(n_arms)[:, None] == arms).T.astype(float)


def linear_scores(coef: Floats, intercept: Floats, X: Floats) -> Floats:
    """Return ``(scores, n)``. Equal rows tie exactly, which BLAS does not promise."""
    return np.einsum("sj,ij->si", coef, X) + intercept[:, None]


def tie_breakers(tolerance: float, n_scores: int) -> Floats:
    """Return what to take from each score, so that ties within rounding go to the earlier arm."""
    return tolerance * np.arange(1, n_scores + 1)


def with_ties_settled(scores: Floats, tolerance: float) -> Floats:
    """Apply the ``tie_breakers`` to the rows of ``(arms - 1, n)`` whose arm they change."""
    lowered = scores - tie_breakers(tolerance, len(scores))[:, None]
    is_same = choose_arms(lowered, np.int8) == choose_arms(scores, np.int8)
    return scores if is_same.all() else np.where(is_same, scores, lowered)


def over_control(by_arm: Floats) -> Floats:
    """Turn ``(n, arms)`` into ``(arms - 1, n)``, each less the control's."""
    return by_arm.T[1:] - by_arm.T[0]
