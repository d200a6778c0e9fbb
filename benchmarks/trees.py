"""Are the exact trees optimal, fast, accurate and quiet where there is nothing to find?"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import sklearn_otr as otr

from .arms import CHANCES, MEANS, region_of
from .support.runner import Runner
from .support.tables import percent, publish
from .support.timing import seconds
from .support.weak_designs import population, weak_trial


def scored(
    n: int, signal: float, levels: int | None = 10
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ten columns, a target, and the rewards that it gives with ``rewards="ipw"``."""
    rng = np.random.default_rng(0)
    X, A = rng.random((n, 10)), rng.integers(2, size=n)
    Y = signal * A * np.where((X[:, 0] > 0.4) & (X[:, 1] < 0.7), 1, -1) + rng.standard_normal(n)
    X = X if levels is None else np.floor(X * levels)
    return X, otr.make_target(A, Y, propensity=0.5), 2 * Y[:, None] * np.eye(2)[A]


def streed(X: np.ndarray, rewards: np.ndarray, depth: int) -> np.ndarray:
    """Return the arms of pystreed's optimal tree, on a yes-or-no column for every threshold."""
    from pystreed import STreeDInstanceCostSensitiveClassifier

    marks = np.hstack([column[:, None] <= np.unique(column)[:-1] for column in X.T]).astype(
        np.int32
    )
    model = STreeDInstanceCostSensitiveClassifier(max_depth=depth, n_thresholds=1)
    return model.fit(marks, rewards.max(axis=1, keepdims=True) - rewards).predict(marks)


def speed(runner: Runner) -> None:
    from econml.policy import PolicyTree

    shrink, rows = 20 if runner.quick else 1, []
    for depth, n in ((2, 20_000 // shrink), (3, 5000 // shrink)):
        for name, signal in (("strong", 1.0), ("weak", 0.1), ("none", 0.0)):
            X, y, rewards = scored(n, signal)
            plain = otr.TreeOTRClassifier(depth, penalty=0, min_samples_leaf=1, rewards="ipw")
            rules = plain, otr.TreeOTRClassifier(depth, rewards="ipw")
            greedy = partial(PolicyTree(max_depth=depth, random_state=0).fit, X, rewards)
            jobs = (
                *(partial(rule.fit, X, y) for rule in rules),
                partial(streed, X, rewards, depth),
                greedy,
            )
            times = [f"{each:.3f}" for each in seconds(*jobs, repeats=3)]
            gap = plain.value_ - np.choose(streed(X, rewards, depth), rewards.T).mean()
            rows.append([depth, f"{n:,}", name, *times, f"{gap:z.9f}"])
    header = [
        "depth",
        "n",
        "signal",
        "`penalty=0` (s)",
        "default",
        "pystreed",
        "EconML's greedy tree",
    ]
    publish("tree speed", [*header, "value less pystreed's"], rows, runner.write)
    rows = []
    for name, signal in (("strong", 1.0), ("none", 0.0)):
        studies = [scored(n // shrink, signal, None) for n in (20_000, 100_000, 1_000_000)]
        greedy = partial(PolicyTree(max_depth=2, random_state=0).fit, *studies[0][::2])
        times = seconds(
            *(partial(plain.set_params(max_depth=2).fit, X, y) for X, y, _ in studies),
            greedy,
            repeats=3,
        )
        rows.append([name, *(f"{each:.3f}" for each in times), f"{times[2] / times[1]:.1f}"])
    header = ["signal", "n = 20,000 (s)", "100,000", "1,000,000", "EconML's at 20,000"]
    publish("tree scaling", [*header, "a million over 100,000"], rows, runner.write)


def regions(_: str, n: int, __: str, rng: np.random.Generator) -> dict[str, float]:
    X, people = rng.random((n, 10)), rng.random((20_000, 10))
    region, means = region_of(X), MEANS[region_of(people)]
    A = (rng.random((n, 1)) > CHANCES[region].cumsum(axis=1)[:, :2]).sum(axis=1)
    y = otr.make_target(
        A, MEANS[region, A] + 2 * rng.standard_normal(n), propensity=CHANCES[region]
    )
    rules = {
        "tree": otr.TreeOTRClassifier(),
        "`penalty=0`": otr.TreeOTRClassifier(penalty=0),
        "adaptive": otr.AdaptiveOTRClassifier(),
    }
    return {
        name: np.mean(means.max(axis=1) - np.choose(rule.fit(X, y).predict(people), means.T))
        for name, rule in rules.items()
    }


def one_leaf(design: str, n: int, _: str, rng: np.random.Generator) -> dict[str, float]:
    study = weak_trial(design, n, rng)
    return {"one leaf": otr.TreeOTRClassifier().fit(study.X, study.A, study.Y).n_leaves_ == 1}


def compared(design: str, n: int, _: str, rng: np.random.Generator) -> dict[str, float]:
    study, people = weak_trial(design, n, rng), population(design)[:30_000]
    rules, data = (
        {"tree": otr.TreeOTRClassifier(), "line": otr.AdaptiveOTRClassifier()},
        (study.X, study.A, study.Y),
    )
    found = otr.compare_rules(rules, *data, n_repeats=1, random_state=rng).difference(
        "tree", "line"
    )
    tree, line = (rule.fit(*data).predict(people) for rule in rules.values())
    truth = np.mean(study.effect(people) * (line - tree))
    return {"covered": found.low <= truth <= found.high, "truth": truth}


def accuracy(runner: Runner) -> None:
    means = pd.DataFrame(
        {n: runner.cell(regions, "policytree", n, "all", 100).mean() for n in (1500, 5000)}
    )
    rows = [[f"{n:,}", *(f"{each:.3f}" for each in means[n])] for n in means]
    publish("tree regret", ["n", *means.index], rows, runner.write)
    rows = [
        [
            effect,
            *(
                percent(
                    runner.cell(one_leaf, f"{effect}, {count} normal", 1000, "tree", 200)[
                        "one leaf"
                    ]
                )
                for count in (5, 50)
            ),
        ]
        for effect in ("0", "0.2", "0.5 sign(x0 + 0.5)")
    ]
    publish("one leaf", ["effect", "5 columns", "50 columns"], rows, runner.write)
    designs = (
        "2 b, 3 normal",
        "0.5 sign(x0 + 0.5), 6 normal",
        "0.2 + 0.25 z, 3 normal",
        "0, 3 normal",
    )
    rows = [
        [design, f"{runs.truth.mean():z.3f}", percent(runs.covered)]
        for design in designs
        for runs in [runner.cell(compared, design, 1000, "both", 400)]
    ]
    publish("compared", ["effect, columns", "line's true lead", "covered"], rows, runner.write)


if __name__ == "__main__":
    options = Runner.from_command_line(__doc__)
    warnings.simplefilter("ignore", UserWarning)
    with threadpool_limits(1):
        speed(options)
    accuracy(options)
