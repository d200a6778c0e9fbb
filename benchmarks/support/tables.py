"""Print results as Markdown tables, and put them in the manual on request."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

DOCS = Path(__file__).parents[2] / "docs"
# The first slope is the anchor.
FREE_TERMS = ["b0", "b2", "b3"]


def add_write_option(parser: Any) -> None:
    parser.add_argument("--write", action="store_true", help="replace the tables in docs/")


def add_data_option(parser: Any) -> None:
    parser.add_argument("--data", type=Path, help="a folder of real trials: see docs/benchmarks.md")


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]], write: bool) -> None:
    """Print a table; with ``write``, also replace what stands between its markers in docs/."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n\n{table}", flush=True)
    if not write:
        return
    marked = re.compile(rf"(<!-- table: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    pages = [page for page in DOCS.glob("*.md") if marked.search(page.read_text("utf-8"))]
    if not pages:
        raise SystemExit(f"No page in docs/ has the marker <!-- table: {name} -->. Add it.")
    for page in pages:
        text = marked.sub(
            lambda found: f"{found[1]}\n{table}\n\n{found[2]}", page.read_text("utf-8")
        )
        page.write_text(text, "utf-8")


def percent(shares: Any) -> str:
    return f"{100 * shares.mean():.1f}"


def bias_and_sd(errors: pd.Series) -> str:
    return f"{round(errors.mean(), 2) + 0.0:.2f} ({errors.std():.2f})"


def mean_and_error(values: pd.Series) -> str:
    return f"{values.mean():.4f} ± {values.sem():.4f}"


def coverage_and_length(runs: pd.DataFrame, name: str) -> str:
    return f"{percent(runs[f'{name} covered'])} ({runs[f'{name} length'].mean():.2f})"


def coefficient_coverage(runs: pd.DataFrame, kind: str = "expanded") -> list[str]:
    return [coverage_and_length(runs, f"{kind} {term}") for term in FREE_TERMS]
