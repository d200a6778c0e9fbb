"""Among rules as good as the best, find one that treats few people."""

import numpy as np
from scipy.special import ndtri

from .._numerics.arrays import Bools, Floats
from .._numerics.sampling import Sampling
from .smooth import SmoothFit, fit_smooth
from .track import chance_bound


def treat_fewest(best: SmoothFit, contrast: Floats, sampling: Sampling) -> SmoothFit:
    """Charge a price for treating, and keep the leanest rule that loses no clear value.

    The prices reach ``sqrt(log n)`` standard errors of one person's estimated effect. That
    outgrows the noise yet tends to zero, so the rule comes to treat just those who benefit.
    A last, prohibitive price tries treating nobody.
    """
    n_slopes = int(np.count_nonzero(best.theta[0, 1:]))
    top = sampling.std(contrast) * best.summit.std_error
    top *= np.sqrt((n_slopes + 1) * np.log(sampling.effective_size(contrast)))
    treated_by_best = best.theta[0] @ best.design.matrix > 0

    def z_of_loss(reference: Bools, treat: Bools) -> float:
        loss = contrast * (reference.astype(float) - treat)
        return sampling.mean(loss) / (sampling.std_error(loss) or np.inf)

    leanest, share = best, sampling.mean(treated_by_best)
    for price in (contrast.max(), top, 0.75 * top, 0.5 * top, 0.25 * top):
        fit = fit_smooth(best.design, contrast - price, sampling, best.settings)
        treat = fit.theta[0] @ best.design.matrix > 0
        # The best rule was picked for its luck, so its lead needs the simultaneous bound.
        as_good = z_of_loss(treated_by_best, treat) <= chance_bound(n_slopes)
        no_worse_than_all = z_of_loss(np.ones_like(treat), treat) <= ndtri(0.975)
        if as_good and no_worse_than_all and sampling.mean(treat) < share:
            leanest, share = fit, sampling.mean(treat)
    return leanest
