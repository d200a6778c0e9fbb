"""The populations that are simulated, by name."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sklearn_otr import datasets
from sklearn_otr.datasets import SimulatedStudy

from .weak_designs import weak_trial

UNLIKE_THE_PAPER = ("skewed", "correlated", "binary covariate", "2 to 1", "heavy tails", "clusters")
CLUSTER_SIZE = 10
MODEST = [f"0.2 + {size}z, {count} normal" for size in ("0.5 ", "") for count in (3, 10, 20)]


def _variant(name: str, n_samples: int, random_state: np.random.Generator) -> SimulatedStudy:
    """Setting 1 with one thing changed. The best rule stays; the best value is not computed."""
    rng = random_state
    base = datasets.make_paper_setting(1, n_samples, random_state=rng)
    X, share, noise = base.X.copy(), 0.5, rng.standard_normal(n_samples)
    if name == "skewed":
        X = (rng.gamma(2, size=X.shape) - 2) / np.sqrt(2)
    elif name == "correlated":
        X = X @ np.linalg.cholesky(0.5 + 0.5 * np.eye(3)).T
    elif name == "binary covariate":
        X[:, 2] = rng.random(n_samples) < 0.3
    elif name == "2 to 1":
        share = 2 / 3
    elif name == "heavy tails":
        noise = rng.standard_t(3, n_samples)
    A = (rng.random(n_samples) < share).astype(int)
    if name == "clusters":
        cluster = np.arange(n_samples) // CLUSTER_SIZE
        A, noise = A[cluster], (noise + rng.standard_normal(n_samples)[cluster]) / np.sqrt(2)
    Y = baseline(X) + A * base.effect(X) + noise
    return replace(base, X=X, A=A, Y=Y, propensity=np.full(n_samples, share), value=np.nan)


def baseline(X: np.ndarray) -> np.ndarray:
    """The mean outcome without treatment."""
    return np.exp(-1 + X[:, :3] @ [-0.5, 0.5, -0.5])


DESIGNS: dict[str, Callable[..., SimulatedStudy]] = {
    **{f"setting {k}": partial(datasets.make_paper_setting, k) for k in range(1, 6)},
    **{f"binary {k}": partial(datasets.make_binary_outcome, setting=k) for k in (1, 2)},
    **{f"observational {k}": partial(datasets.make_observational, setting=k) for k in (1, 2)},
    **{f"no effect {p}": partial(datasets.make_no_effect, n_features=p) for p in (3, 10)},
    **{name: partial(_variant, name) for name in UNLIKE_THE_PAPER},
    **{name: partial(weak_trial, name) for name in MODEST},
    "curved": datasets.make_curved_effect,
    "survival": datasets.make_survival,
    "1000 columns": datasets.make_many_covariates,
}
