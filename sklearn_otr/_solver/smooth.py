"""The smoothed estimator for two arms."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Bools, Floats
from .._numerics.design import Design
from .._numerics.sampling import Sampling
from .bandwidth import rule_of_thumb
from .kernels import Kernel
from .linear_fit import one_arm_rules
from .objective import Objective
from .peaks import find_peaks
from .starts import least_squares_rules
from .summit import Summit
from .track import Limits, chance_bound

# In standard errors of the mean contrast, a smaller gain must be beyond chance.
_SLIGHT = 0.25


@dataclass(frozen=True)
class Settings:
    """The choices that define a smoothed estimator."""

    kernel: Kernel
    bandwidth_constant: float
    bias_correction: bool
    penalty: float
    limits: Limits


@dataclass(frozen=True)
class SmoothFit:
    """A fitted rule."""

    theta: Floats  # (arms - 1, 1 + k), with sd(z) = 1 or with no slopes
    summit: Summit
    settings: Settings

    @property
    def design(self) -> Design:
        return self.summit.surface.design

    @property
    def converged(self) -> bool:
        return self.summit.converged

    @property
    def n_iter(self) -> int:
        return self.summit.peaks.n_iter

    def pull(self, first: int, second: int) -> Floats:
        index = self.summit.peaks.theta[0] @ self.design.matrix
        return self.summit.gains * self.settings.kernel.bump(index / self.summit.surface.bandwidth)

    def refit(self, multipliers: Floats, rough: bool = False) -> tuple[Floats, Bools]:
        theta, single_arm, converged = self.summit.refit(multipliers, rough)
        rules, constant = theta[:, None], single_arm >= 0
        rules[constant] = one_arm_rules(single_arm[constant], self.theta.shape)
        return rules, converged


def fit_smooth(
    design: Design, contrast: Floats, sampling: Sampling, settings: Settings
) -> SmoothFit:
    """Maximise ``mean(contrast * K(z / h))``; the design needs at least one slope."""
    size, kernel = sampling.effective_size(contrast), settings.kernel
    std_error = size**-0.5
    gains = sampling.weight * contrast / (sampling.std(contrast) or 1.0)
    guesses = least_squares_rules(design, (design.matrix @ gains)[None], size)
    spread = rule_of_thumb(guesses[0] @ design.matrix, sampling, size, kernel.order)
    objective = Objective(design, kernel, settings.bandwidth_constant * spread, settings.penalty)
    peaks = find_peaks(objective, gains, guesses, std_error, settings.limits)
    summit = Summit(objective, gains, std_error, settings.limits, kernel.order, peaks)
    arm = summit.single_arm
    if arm is None and settings.bias_correction:
        better = int(gains.sum() > 0)
        if is_stray(
            gains * ((peaks.theta[0] @ design.matrix > 0) - float(better)), std_error, design
        ):
            arm = better
        else:
            summit = summit.corrected(settings.limits)
    theta = (
        summit.theta if arm is None else one_arm_rules(np.array([arm]), peaks.theta[:1].shape)[0]
    )
    return SmoothFit(theta, summit.finished(), settings)


def is_stray(gained: Floats, std_error: float, design: Design) -> bool:
    """Tell whether an arm's region, whose rows have ``gained``, only cuts off a few lucky rows.

    Noise nearly always offers such a peak, even where one arm is far better for everybody.
    """
    by_chance = chance_bound(design.n_slopes) * float(np.linalg.norm(gained))
    return bool(gained.sum() < min(_SLIGHT * std_error, by_chance))
