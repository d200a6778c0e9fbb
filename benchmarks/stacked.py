"""How accurate is each person's predicted effect, beside EconML's and grf's causal forests?

grf runs if Rscript is on the path and has it. The ACIC studies need --data.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import sklearn_otr as otr

from .support import forests
from .support.effect_designs import EFFECT_DESIGNS
from .support.runner import Runner
from .support.tables import publish

RUNS = {500: 6, 2000: 3, 8000: 2}


def error(
    design: str, n: int, method: str, rng: np.random.Generator, data: Path | None = None
) -> dict[str, float]:
    if design in EFFECT_DESIGNS:
        own, rewards, known = EFFECT_DESIGNS[design], "flexible", 0.5
        (X, A, Y), people = own.study(n, rng), own.people(2000, rng)
        truth = own.effect(people.T)
    else:
        frame, number = pd.read_csv(data / "acic.csv.gz"), design[-1]
        rewards, known = otr.AIPW(propensity_model="auto", outcome_model="auto"), None
        table, test = frame.filter(regex="^x_"), rng.permutation(len(frame)) < len(frame) / 10
        table = table if method == "stack" else pd.get_dummies(table).to_numpy(float)
        X, A, Y = table[~test], frame[f"arm{number}"][~test], frame[f"y{number}"][~test]
        people, truth = table[test], frame[f"effect{number}"][test]
    if method == "stack":
        effect = otr.StackedOTRClassifier(rewards=rewards).fit(X, A, Y).predict_effect(people)
    else:
        effect = (
            forests.grf(X, A, Y, people, known)
            if method == "grf"
            else forests.econml(X, A, Y).effect(people)
        )
    return {"error": np.sqrt(np.mean((effect - truth) ** 2))}


def _cells(runner: Runner) -> Iterator[tuple[str, int, int]]:
    if runner.quick:
        yield "softplus", 300, 2
        return
    yield from ((design, n, runs) for n, runs in RUNS.items() for design in EFFECT_DESIGNS)
    yield from ((f"ACIC {number}", 4322, 1) for number in "1234" if runner.data)


def main() -> None:
    runner, rows, ratios = Runner.from_command_line(__doc__), [], []
    peers = ["grf"] * forests.has_grf() + ["EconML"]
    for design, n, runs in _cells(runner):
        cell = partial(runner.cell, error, design, n, runs=runs, data=runner.data)
        theirs = [cell(method, is_peer=True).error.mean() for method in peers]
        ours = cell("stack").error.mean()
        ratios.append(ours / np.array([*theirs, min(theirs)]))
        rows.append(
            [
                design,
                f"{n:,}",
                *(f"{each:.3f}" for each in (*theirs, ours)),
                f"{ratios[-1][-1]:.2f}",
            ]
        )
    means = [f"{each:.2f}" for each in gmean(ratios)]
    rows.append(["stack over each, geometric mean", "", *means[:-1], "", means[-1]])
    publish(
        "stacked", ["design", "n", *peers, "stack", "over the better forest"], rows, runner.write
    )


if __name__ == "__main__":
    main()
