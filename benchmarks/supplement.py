"""Reproduce the comparators of the paper's Table 1, and its Tables S1 to S4."""

from dataclasses import replace

from .paper import Rows, estimates, intervals, side_by_side
from .support import printed
from .support.runner import Runner


def main(runner: Runner) -> None:
    others = {"nonsmooth": printed.NONSMOOTH, "hinge": printed.HINGE, "logistic": printed.LOGISTIC}
    comparators: Rows = [
        row
        for name, figures in others.items()
        for row in ((f"{name}, printed", figures), (f"{name}, here", f"{name} ipw"))
    ]
    estimates(runner, "table 1 comparators", "setting", [*comparators, ("default", "default")])
    estimates(runner, "table S1", "binary", side_by_side(printed.BINARY))
    intervals(runner, "table S2", "binary", printed.BINARY_INTERVALS)
    estimates(runner, "table S3", "setting", side_by_side(printed.HOROWITZ, " horowitz"))
    estimates(runner, "table S4", "observational", side_by_side(printed.OBSERVATIONAL))


if __name__ == "__main__":
    # The manual does not show these tables.
    main(replace(Runner.from_command_line(__doc__), write=False))
