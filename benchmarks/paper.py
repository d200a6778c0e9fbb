"""Reproduce the tables and the data analysis of Wu and Wang (2021), and compare estimators."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .support import departures, nsw, printed, regret
from .support.runner import Runner
from .support.tables import (
    FREE_TERMS,
    bias_and_sd,
    coefficient_coverage,
    coverage_and_length,
    percent,
    publish,
)
from .support.trials import TERMS, estimation, inference, new_people

# A row of a table is a label, and either printed figures or the name of a method to run.
Rows = Sequence[tuple[str, str | dict[tuple[int, int], list[float]]]]


def side_by_side(figures: dict[tuple[int, int], list[float]], suffix: str = "") -> Rows:
    return [("printed", figures), ("paper's", f"paper{suffix}"), ("default", f"default{suffix}")]


def _match_of_mean_rule(runs: pd.DataFrame, design: str) -> str:
    truth = new_people(design)
    intercept, *coef = runs[list(TERMS)].mean() + np.append(truth.intercept, truth.coef)
    return percent((truth.X @ coef + intercept > 0) == truth.best_arm(truth.X))


def estimates(runner: Runner, name: str, family: str, sources: Rows) -> None:
    rows = []
    for setting, n in printed.CELLS:
        for label, source in sources:
            if isinstance(source, str):
                design = f"{family} {setting}"
                runs = runner.cell(estimation, design, n, source)
                cells = [bias_and_sd(runs[term]) for term in (*FREE_TERMS, "value")]
                cells += [_match_of_mean_rule(runs, design), percent(runs["match"])]
                cells.append(f"{runs['regret'].mean():.4f}")
            else:
                figures = source[setting, n]
                cells = [f"{figures[at]:.2f} ({figures[at + 1]:.2f})" for at in (0, 2, 4, 7)]
                cells += [f"{figures[6]:.2f}", "", ""]
            rows.append([setting, n, label, *cells])
    header = [
        "setting",
        "n",
        "source",
        *FREE_TERMS,
        "value",
        "match of mean",
        "mean match",
        "regret",
    ]
    publish(name, header, rows, runner.write)


def intervals(
    runner: Runner, name: str, family: str, figures: dict[tuple[int, int], list[float]]
) -> None:
    with_value, rows = len(figures[1, 300]) == 8, []
    for setting, n in printed.CELLS:
        pairs = np.reshape(figures[setting, n], (-1, 2))
        rows.append([setting, n, "printed", *(f"{hit:.1f} ({size:.2f})" for hit, size in pairs)])
        for label, method, kind in (
            ("paper's", "paper", "basic"),
            ("default", "default", "expanded"),
        ):
            runs = runner.cell(inference, f"{family} {setting}", n, method)
            value = [coverage_and_length(runs, "value")] * with_value
            rows.append([setting, n, label, *coefficient_coverage(runs, kind), *value])
    header = ["setting", "n", "source", *FREE_TERMS, *["value"] * with_value]
    publish(name, header, rows, runner.write)


def value_intervals(runner: Runner) -> None:
    rows = []
    for setting, figures in printed.VALUE_INTERVALS.items():
        design = f"setting {setting}"
        random_policy = departures.random_policy_value(setting)
        for n, (covered, length, random) in zip(printed.SIZES, figures, strict=True):
            row = [setting, n, f"{covered:.1f} ({length:.2f}); {random:.1f}"]
            for method in ("paper", "default"):
                runs = runner.cell(inference, design, n, method)
                holds_random = (runs["low"] <= random_policy) & (random_policy <= runs["high"])
                row.append(f"{coverage_and_length(runs, 'value')}; {percent(holds_random)}")
            rows.append(row)
    publish("table 3", ["setting", "n", "printed", "paper's", "default"], rows, runner.write)


def main(runner: Runner) -> None:
    first_step = [("first step alone", "first step")]
    estimates(runner, "table 1", "setting", [*side_by_side(printed.SMOOTH), *first_step])
    intervals(runner, "table 2", "setting", printed.INTERVALS)
    value_intervals(runner)
    departures.main(runner)
    nsw.main(runner)
    regret.main(runner)


if __name__ == "__main__":
    main(Runner.from_command_line(__doc__))
