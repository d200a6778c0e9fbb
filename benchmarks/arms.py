"""Are rules for more than two arms accurate, and do their intervals cover?"""

from itertools import combinations

import numpy as np
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import sklearn_otr as otr
from sklearn_otr.datasets import make_three_arms

from .support.runner import Runner
from .support.tables import percent, publish

RULES = {
    "smoothed": otr.SmoothOTRClassifier,
    "adaptive": otr.AdaptiveOTRClassifier,
    "Q-learning": otr.QLearningOTRClassifier,
    "logistic": otr.LogisticOTRClassifier,
}
PAIRS = list(combinations(range(3), 2))
# policytree's gen_data_mapl (Zhou, Athey and Wager): a row per region, a column per arm.
MEANS = np.array([[3, 2, 1], [1.5, 2, 1.5], [-1.5, 0, 1.5]])
CHANCES = np.array([[0.2, 0.6, 0.2], [0.2, 0.6, 0.2], [0.4, 0.2, 0.4]])


def regret(design: str, n: int, _: str, rng: np.random.Generator) -> dict[str, float]:
    study, people = (
        make_three_arms(n, effect=design, random_state=rng),
        rng.standard_normal((20_000, 3)),
    )
    fits = {name: rule().fit(study.X, study.A, study.Y) for name, rule in RULES.items()}
    return {name: study.regret(people, fit.predict(people)) for name, fit in fits.items()}


def region_of(X: np.ndarray) -> np.ndarray:
    u, v = X[:, 4], X[:, 6]
    corners = (np.hypot(u / 0.6, v / 0.35) < 1) | (np.hypot((u - 1) / 0.4, (v - 1) / 0.35) < 1)
    return np.select([(u < 0.6) & (v > 0.35), corners], [0, 2], 1)


def regions(_: str, n: int, __: str, rng: np.random.Generator) -> dict[str, float]:
    from econml.policy import DRPolicyForest, DRPolicyTree

    X, people = rng.random((n, 10)), rng.random((20_000, 10))
    region, means = region_of(X), MEANS[region_of(people)]
    A = (rng.random((n, 1)) > CHANCES[region].cumsum(axis=1)[:, :2]).sum(axis=1)
    Y = MEANS[region, A] + 2 * rng.standard_normal(n)
    # Everybody estimates the propensities with the same model.
    model = RandomForestClassifier(30, min_samples_leaf=40, max_features=None, random_state=0)
    fits = {name: rule(rewards=otr.AIPW(model, cv=2)).fit(X, A, Y) for name, rule in RULES.items()}
    shared = {"model_propensity": model, "min_propensity": 0.01, "random_state": 0}
    shared["model_regression"] = RandomForestRegressor(30, min_samples_leaf=20, random_state=0)
    fits["EconML tree"] = DRPolicyTree(max_depth=2, **shared).fit(Y, A, X=X)
    fits["EconML forest"] = DRPolicyForest(n_jobs=1, **shared).fit(Y, A, X=X)
    return {
        name: np.mean(means.max(axis=1) - np.choose(fit.predict(people), means.T))
        for name, fit in fits.items()
    }


def intervals(design: str, n: int, _: str, rng: np.random.Generator) -> dict[str, float]:
    study, people = (
        make_three_arms(n, effect=design, random_state=rng),
        rng.standard_normal((500, 3)),
    )
    fit = otr.BootstrapOTR(otr.SmoothOTRClassifier(anchor=0), n_repeats=1, random_state=rng)
    fit.fit(study.X, study.A, study.Y)
    rules, run = np.column_stack([study.intercept, study.coef]), {}
    for first, second in PAIRS:
        line, found = rules[second] - rules[first], fit.boundary(first, second)
        truth, limits = (
            line / abs(line[1]),
            np.vstack([found.intercept_interval, found.coef_interval]),
        )
        covered = (limits[:, 0] <= truth) & (truth <= limits[:, 1])
        # An unbounded interval is left out, not counted as a hit.
        run |= {
            f"{first}-{second} b{at}": covered[at] if found.identified else np.nan
            for at in (0, 2, 3)
        }
        run[f"{first}-{second} weak"] = not found.identified
    plausible, (low, high) = fit.plausible_arms(people), fit.value_interval_
    return run | {
        "value": low <= study.value <= high,
        "held-out value": fit.held_out_.value.low
        <= study.value - study.regret(people, fit.predict(people))
        <= fit.held_out_.value.high,
        "best arm plausible": np.choose(study.best_arm(people), plausible.T).mean(),
        "one arm plausible": np.mean(plausible.sum(axis=1) == 1),
    }


def claims(design: str, n: int, _: str, rng: np.random.Generator) -> dict[str, float]:
    X, A = rng.standard_normal((n, 3)), rng.integers(4, size=n)
    Y = X[:, 0] + float(design) * (A == 1) + rng.standard_normal(n)
    verdict = otr.BootstrapOTR(n_bootstrap=2, random_state=rng).fit(X, A, Y).verdict_
    return {kind: verdict == kind for kind in ("personalise", "one arm")}


def main(runner: Runner) -> None:
    cells = {name: runner.cell(regret, name, 1500, "all", 300) for name in ("linear", "curved")}
    cells |= {
        f"policytree's, n = {n:,}": runner.cell(regions, "policytree", n, "all", 30)
        for n in (1500, 5000)
    }
    names = [*RULES, "EconML tree", "EconML forest"]
    rows = [
        [name, *(f"{runs[key].mean():.4f}" if key in runs else "" for key in names)]
        for name, runs in cells.items()
    ]
    publish("arms regret", ["design", *names], rows, runner.write)

    cells = {
        name: runner.cell(intervals, name, 1500, "default", 600) for name in ("linear", "curved")
    }
    rows = [
        [
            name,
            f"{first} and {second}",
            *(percent(runs[f"{first}-{second} {key}"]) for key in ("b0", "b2", "b3", "weak")),
        ]
        for name, runs in cells.items()
        for first, second in PAIRS
    ]
    publish(
        "arms boundaries", ["design", "arms", "b0", "b2", "b3", "unbounded"], rows, runner.write
    )
    keys = ["value", "held-out value", "best arm plausible", "one arm plausible"]
    rows = [[name, *(percent(runs[key]) for key in keys)] for name, runs in cells.items()]
    publish("arms values", ["design", *keys], rows, runner.write)

    rows = [
        [lead, *map(percent, runner.cell(claims, lead, 1500, "default", 120).to_numpy().T)]
        for lead in ("0", "0.15")
    ]
    publish(
        "arms claims",
        ["one arm's lead, for everybody", '"personalise"', '"one arm"'],
        rows,
        write=False,
    )


if __name__ == "__main__":
    main(Runner.from_command_line(__doc__))
