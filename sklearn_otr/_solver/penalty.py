"""Choose the L1 penalty by cross-validation."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Floats, Indices
from .._numerics.design import Design
from .._numerics.sampling import Sampling
from .smooth import Settings, fit_smooth

# Multiples of sqrt(log(p) / n), the order of the largest gradient that noise produces.
_GRID = np.geomspace(1.6, 0.1, 9)
# Enough to rank the penalties; the final fit has all of its starts.
_STARTS = 4


def choose_penalty(
    design: Design, contrast: Floats, sampling: Sampling, settings: Settings, fold: Indices
) -> float:
    """Return the penalty with the best held-out smoothed value; the larger of a tie."""
    penalties = _GRID * np.sqrt(np.log(design.n_slopes + 1) / sampling.effective_size(contrast))
    scores = np.zeros(len(penalties))
    for held_out in np.unique(fold)[:, None] == fold:
        part = sampling.subset(~held_out)
        training = replace(design, matrix=design.matrix[:, ~held_out], weight=part.weight)
        gains = (sampling.weight * contrast)[held_out]
        for position, penalty in enumerate(penalties):
            trial = replace(
                settings,
                penalty=penalty,
                tol=max(settings.tol, 0.01),
                bias_correction=False,
                n_starts=min(settings.n_starts, _STARTS),
            )
            fit = fit_smooth(training, contrast[~held_out], part, trial)
            index = fit.theta[0] @ design.matrix[:, held_out]
            # Smoothing makes the score less noisy; a narrow kernel keeps it near the value.
            scores[position] += gains @ settings.kernel.step(2 * index / fit.objective.bandwidth)
    return float(penalties[scores.argmax()])
