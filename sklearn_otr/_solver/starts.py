"""Starting rules that do not depend on the order of rows or on any units.

``moments`` is ``(scores, 1 + k)``: each contrast's total against each row of the design.
"""

from functools import lru_cache

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.design import Design
from .objective import index_std, with_unit_slopes

_MAX_SCREENED_COLUMNS = 64


def least_squares_rules(design: Design, moments: Floats, size: float) -> Floats:
    """Regress the contrasts on the covariates; the first rule sets the bandwidth.

    Columns that are not whitened may outnumber the rows, so they get one regression each
    on the 1, 2, 4, ... most correlated with the contrasts, in order of BIC.
    """
    rules = (
        moments[None].copy() if design.rotation is not None else _screened(design, moments, size)
    )
    rules[~rules[..., 1:].any(axis=(1, 2)), 0, 1] = 1.0
    rules = rules.reshape(len(rules), -1)
    return rules / index_std(design, rules)


def _screened(design: Design, moments: Floats, size: float) -> Floats:
    strength = np.linalg.norm(moments[:, 1:], axis=0)
    strongest = 1 + np.argsort(-strength, kind="stable")[:_MAX_SCREENED_COLUMNS]
    gram = (design.matrix[strongest] * design.weight) @ design.matrix[strongest].T
    counts = np.unique(np.minimum(2 ** np.arange(7), len(strongest)))
    rules = np.zeros((len(counts), *moments.shape))
    rules[..., 0] = moments[:, 0]
    for rule, count in zip(rules, counts, strict=True):
        used = strongest[:count]
        rule[:, used] = np.linalg.lstsq(gram[:count, :count], moments[:, used].T, rcond=1e-10)[0].T
    # The contrasts have variance one, so this is the share left unexplained.
    explained = (rules[..., 1:] * moments[:, 1:]).sum(axis=2).mean(axis=1)
    unexplained = np.maximum(1 - explained, 1e-12)
    return rules[np.argsort(size * np.log(unexplained) + counts * np.log(size * design.n_slopes))]


def spread_rules(design: Design, moments: Floats, count: int, stream: int) -> Floats:
    """Return rules that point every way, with standard normal intercepts."""
    rules = _scatter(moments, count, stream)
    return with_unit_slopes(design, rules) if count else rules


def column_rules(design: Design, moments: Floats, count: int) -> Floats:
    """Return rules on one column each, as discrete and skewed columns make narrow maxima."""
    axes = np.eye(design.n_slopes) if design.axes is None else design.axes
    rules = np.zeros((len(axes), *moments.shape))
    slopes = axes @ moments[:, 1:].T
    rules[..., 1:] = np.where(slopes == 0, 1.0, slopes)[..., None] * axes[:, None]
    rules = rules.reshape(len(rules), -1)
    return (rules / index_std(design, rules))[:count]


def nearby_rules(
    design: Design, moments: Floats, maxima: Floats, nearest: float, count: int, stream: int
) -> Floats:
    """Return rules around the maxima, at distances from ``nearest`` to the whole sphere.

    Skewed and discrete columns make ranges of narrow maxima, which spread rules miss.
    """
    distance = _distances(min(nearest, 1.0), count)
    steps = _scatter(moments, count, stream) / np.sqrt(len(moments) * design.n_slopes)
    rules = maxima[np.arange(count) % len(maxima)] + distance * steps
    return rules / index_std(design, rules)


def _scatter(moments: Floats, count: int, stream: int) -> Floats:
    # Tying each axis's sign to the data makes the starts follow a column that is negated.
    orientation = np.where(moments.ravel() < 0, -1.0, 1.0)
    return _normals(count, len(orientation), stream) * orientation


@lru_cache(maxsize=8)
def _distances(nearest: float, count: int) -> Floats:
    return np.geomspace(nearest, 1.5, count)[:, None]


@lru_cache(maxsize=8)
def _normals(count: int, n_terms: int, stream: int) -> Floats:
    return np.random.default_rng(stream).standard_normal((count, n_terms))
