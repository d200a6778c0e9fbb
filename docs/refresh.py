"""Run the code blocks of the README and the manual, and update their outputs and pictures."""

import contextlib
import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
# A text block straight after a Python block is its output.
BLOCK = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```)?", re.DOTALL)


def run_blocks(text: str, namespace: dict[str, Any]) -> Iterator[tuple[re.Match[str], str]]:
    """Yield each block of a page, with what it printed."""
    for block in BLOCK.finditer(text):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block["code"], namespace)
        yield block, printed.getvalue()


def refresh(page: Path) -> None:
    text, namespace = page.read_text("utf-8"), {}
    for block, printed in reversed(list(run_blocks(text, namespace))):
        if block["output"] is not None:
            text = text[: block.start("output")] + printed + text[block.end("output") :]
    page.write_text(text, "utf-8")
    # A picture is named after the variable that holds its display.
    for name in set(re.findall(r"images/(\w+)\.png", text)) & namespace.keys():
        namespace[name].figure_.savefig(DOCS / "images" / f"{name}.png", dpi=90)


if __name__ == "__main__":
    # Some blocks write files.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for each in PAGES:
            refresh(each)
