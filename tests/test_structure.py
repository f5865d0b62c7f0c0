import re
from pathlib import Path

import jnzs

LAYERS = [
    {"numerics"},
    {"problem"},
    {"data"},
    {"game"},
    {"nash"},
    {"cooperative", "finite_horizon"},
    {"cost_design", "ensemble", "observers", "simulation", "uncertainty"},
    {"cli", "files", "plot"},
]


def test_imports_point_down_only():
    level = {name: k for k, names in enumerate(LAYERS) for name in names}
    for path in Path(jnzs.__file__).parent.glob("*/*.py"):
        for imported in re.findall(r"^\s*(?:from|import) jnzs\.(\w+)", path.read_text("utf-8"), re.MULTILINE):
            assert level.get(imported, 1) <= level[path.parent.name], f"{path} imports jnzs.{imported}"
