"""Measure the points on which this library departs from the paper."""

import numpy as np
from scipy import stats
from scipy.special import ndtr

import sklearn_otr as otr
from sklearn_otr import datasets

from .designs import baseline
from .methods import PAPER
from .runner import Runner
from .tables import bias_and_sd, publish
from .trials import estimation

_POPULATION = 2_000_000


def random_policy_value(setting: int) -> float:
    people = datasets.make_paper_setting(setting, _POPULATION, random_state=0)
    return float(np.mean(baseline(people.X) + people.effect(people.X) / 2))


def algorithm_as_printed(D: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """Run Algorithm 1 with alpha = 1 and gamma = 2; h is 1 while the rule for it gives 0."""
    beta, alpha = np.zeros(D.shape[1]), 1.0
    for _ in range(200):
        z, alpha = D @ beta, 2 * alpha
        h = 0.9 * len(D) ** -0.2 * min(z.std(), stats.iqr(z) / 1.34) or 1.0
        gradient = (contrast * stats.norm.pdf(z / h)) @ D / (len(D) * h)
        step = gradient / (2 * alpha)
        beta = beta + step
        gain = np.mean(contrast * (ndtr(D @ beta / h) - ndtr(z / h)))
        if gain < gradient @ step - alpha * step @ step:
            break
    return beta / abs(beta[1])


def _printed_algorithm(runs: int) -> list[list[str]]:
    shortfalls, moves = [], []
    for seed in range(runs):
        study = datasets.make_curved_effect(1000, random_state=seed)
        D, contrast = np.column_stack([np.ones(1000), study.X]), 2 * (2 * study.A - 1) * study.Y
        rule = otr.SmoothOTRClassifier(**PAPER).fit(study.X, study.A, study.Y, propensity=0.5)
        beta, best = algorithm_as_printed(D, contrast), rule.decision_function(study.X)
        ours, theirs = (ndtr(z / z.std() * best.std() / rule.bandwidth_) for z in (best, D @ beta))
        shortfalls.append(np.mean(contrast * (ours - theirs)) / stats.sem(contrast))
        moves.append(np.abs(algorithm_as_printed(D, 100 * contrast) - beta).max())
    return [
        [
            "Algorithm 1 as printed, curved effect: median shortfall from the maximum, "
            "in standard errors",
            f"{np.median(shortfalls):.2f}",
        ],
        [
            "The same: median of the largest change in a coefficient when Y is multiplied by 100",
            f"{np.median(moves):.2f}",
        ],
    ]


def _formulas() -> list[list[str]]:
    people = datasets.make_observational(_POPULATION, random_state=0)
    best, effect, untreated = people.best_arm(people.X), people.effect(people.X), baseline(people.X)
    followed = people.Y * (best == people.A)
    received = np.where(people.A, people.propensity, 1 - people.propensity)
    trial = datasets.make_paper_setting(1, 1000, random_state=0)
    values = trial.Y + 400
    weights = np.random.default_rng(0).exponential(size=(2000, 1000))
    spreads = [np.std(weights @ values / total) for total in (1000, weights.sum(axis=1))]
    return [
        [
            "Setting 1: value of treating where x'β > 0, and where x'β ≤ 0",
            f"{np.mean(untreated + best * effect):.2f}, "
            f"{np.mean(untreated + (1 - best) * effect):.2f}",
        ],
        ["Setting 2: value of a random policy (printed: -0.29)", f"{random_policy_value(2):.2f}"],
        [
            "Observational example, true value 1.14: equation (3) as printed, and dividing by "
            "the probability of the arm received",
            f"{np.mean(followed / people.propensity):.2f}, {np.mean(followed / received):.2f}",
        ],
        [
            "Mean of 400 + Y, n = 1,000: bootstrap SD dividing by n, dividing by the total "
            "weight, and the usual standard error",
            f"{spreads[0]:.2f}, {spreads[1]:.2f}, {stats.sem(values):.2f}",
        ],
    ]


def main(runner: Runner) -> None:
    first_step = runner.cell(estimation, "curved", 1000, "first step")["b0"]
    rows = [
        *_printed_algorithm(2 if runner.quick else 200),
        [
            "First step alone, curved effect, n = 1,000: bias (SD) of the intercept",
            bias_and_sd(first_step),
        ],
        *_formulas(),
    ]
    publish("departures", ["check", "measured"], rows, runner.write)
