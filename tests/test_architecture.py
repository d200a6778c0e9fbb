import ast
import sys
from pathlib import Path

import pytest

import sklearn_otr

PACKAGE = Path(sklearn_otr.__file__).parent
LAYERS = [
    *("exceptions", "_cautions", "_numerics", "_summary", "_search", "_study", "_rewards"),
    *("_rules", "_evaluation", "_inference", "_report", "datasets", "__init__"),
]
RUNTIME = {"joblib", "narwhals", "numpy", "scipy", "sklearn", "threadpoolctl"}


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: path.stem)
def test_imports_run_one_way_and_stay_public(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    allowed = {"numpy", "scipy"} if parts[0] in ("_search", "_summary") else RUNTIME
    assert parts[0] in LAYERS
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            layer = (node.module or node.names[0].name).split(".")[0]
            assert LAYERS.index(layer) < LAYERS.index(parts[0])
        elif isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            for alias in node.names:
                top, *rest = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                assert top in allowed | sys.stdlib_module_names
                assert not any(name.startswith("_") for name in rest)
