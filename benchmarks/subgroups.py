"""Do the intervals of subgroups, risk ratios and recommended groups cover?"""

import numpy as np
import pandas as pd

import sklearn_otr as otr

from .support.runner import Runner
from .support.tables import percent, publish
from .support.weak_designs import population, weak_trial

# The risk under the control, if the outcome is yes or no; the effect; the size of a cluster.
DESIGNS = {
    "no effect": (None, 0.0, 1),
    "the same effect": (None, 0.5, 1),
    "clusters of five": (None, 0.5, 5),
    "30% events": (0.3, 0.1, 1),
    "3% events": (0.03, 0.0, 1),
    "3% events, clusters of five": (0.03, 0.0, 5),
}
SIZES = (20, 50)


def groups(design: str, n: int, _: str, rng: np.random.Generator) -> dict[str, float]:
    risk, effect, size = DESIGNS[design]
    unit = np.arange(n) // size
    X = pd.DataFrame({"age": rng.normal(size=n), "sex": rng.integers(2, size=n)})
    X["site"] = rng.choice(list("abcde"), n)[unit]
    X["small"] = np.searchsorted(np.cumsum(SIZES), rng.permutation(n), "right").astype(str)
    X["small"] = X.small.astype("category")
    A, shared = rng.integers(2, size=n)[unit], rng.normal(size=n)[unit] * (size > 1)
    Y = X.age + effect * A + shared + rng.normal(size=n)
    if risk is not None:
        Y = rng.random(n) < risk * (1 + 0.4 * np.sign(X.age) + 0.4 * np.sign(shared)) + effect * A
    study = {"groups": unit if size > 1 else None}
    found = otr.subgroup_effects(X, A, Y, **study)

    def covers(own: otr.Estimate, truth: float = effect) -> float:
        # An unbounded interval is left out, not counted as a hit.
        return own.low <= truth <= own.high if np.isfinite(own.high) else np.nan

    run = {
        f"{count} people": covers(found.effects["small"][str(at)][1])
        for at, count in enumerate(SIZES)
    }
    run["quarters of predicted outcome"] = np.nanmean(
        [covers(own[1]) for own in found.effects["predicted outcome"].values()]
    )
    ratio = otr.estimate_effects(X, A, Y, features=["age"], **study).ratio
    run["risk ratio"] = np.nan if ratio is None else covers(ratio[1], 1 + effect / risk)
    return run | {
        "smallest Holm p < 0.05": np.nanmin(list(found.adjusted_p_values.values())) < 0.05
    }


def among(design: str, n: int, budget: str, rng: np.random.Generator) -> dict[str, float]:
    study, people = weak_trial(design, n, rng), population(design)[:30_000]
    rule = otr.QLearningOTRClassifier(budget=None if budget == "none" else float(budget))
    result = otr.cross_val_value(rule, study.X, study.A, study.Y, n_repeats=1, random_state=rng)
    arms, run = rule.fit(study.X, study.A, study.Y).allocate(people), {"0": np.nan, "1": np.nan}
    for arm, effects in result.effect_among.items():
        if (arms == arm).any() and np.isfinite(effects[1].high):
            run[str(arm)] = (
                effects[1].low <= study.effect(people[arms == arm]).mean() <= effects[1].high
            )
    return run


def main(runner: Runner) -> None:
    cells = {design: runner.cell(groups, design, 1000, "default") for design in DESIGNS}
    rows = [
        [name, *(percent(runs[key]).replace("nan", "") for key in runs)]
        for name, runs in cells.items()
    ]
    publish("subgroups", ["design", *cells["no effect"]], rows, runner.write)
    rows = [
        [design, budget, percent(runs["1"]), percent(runs["0"])]
        for design in ("2 b, 3 normal", "0.2 + 0.25 z, 3 normal", "0, 3 normal")
        for budget in ("none", "0.2")
        for runs in [runner.cell(among, design, 1000, budget, 600)]
    ]
    header = ["effect, columns", "budget", "covered: among the treated", "among the others"]
    publish("effect among", header, rows, runner.write)


if __name__ == "__main__":
    main(Runner.from_command_line(__doc__))
