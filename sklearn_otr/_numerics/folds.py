"""Shuffled folds that balance the arms and keep clusters whole."""

import numpy as np

from .arrays import Indices, Labels
from .sampling import Sampling, codes_by_first_appearance


def assign_folds(arm: Labels, sampling: Sampling, n_folds: int, seed: int) -> Indices:
    """Return each row's fold. ``arm`` holds numbers or booleans.

    Units are shuffled, sorted by their mean arm and dealt out in turn. Unlike
    scikit-learn's splitters, this deals a cluster of copies as it deals the original row.
    """
    if sampling.n_units < n_folds:
        units = "rows" if sampling.cluster is None else "clusters in groups"
        raise ValueError(
            f"Cannot make {n_folds} folds from {sampling.n_units} {units}. Ask for fewer "
            "folds (cv or n_splits)."
        )
    if np.ptp(arm.astype(float)) > 1:
        # So that the labels of several arms, and the choice of a control, change nothing.
        arm = codes_by_first_appearance(arm)
    mean_arm = sampling.unit_totals(arm.astype(float)) / sampling.unit_totals(np.ones(len(arm)))
    shuffled = np.random.default_rng(seed).permutation(sampling.n_units)
    dealt = shuffled[np.argsort(mean_arm[shuffled], kind="stable")]
    fold = np.argsort(dealt) % n_folds
    return sampling.by_row(fold)
