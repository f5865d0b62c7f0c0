"""Reading a long log, beside numpy.loadtxt on the plain file."""

import functools
import tempfile
from pathlib import Path

import numpy as np

import jnzs
from benchmarks.harness import Row, timed


def run(quick: bool) -> list[Row]:
    rows = 20_000 if quick else 1_000_000
    names = ["t", *(f"x{k}" for k in range(1, 11)), "u1_1", "u1_2", "u2_1", "u2_2"]
    lines = [",".join(f"{value:.9g}" for value in row) for row in np.random.default_rng(0).normal(size=(1000, 14))]
    text = ",".join(names) + "\n" + "".join(f"{k / 200},{lines[k % 1000]}\n" for k in range(rows))
    forms = {
        "plain": ("utf-8", {}),
        "decimal commas": ("utf-8", {",": ";", ".": ","}),
        "decimal commas, UTF-16": ("utf-16", {",": ";", ".": ","}),
    }
    case, table = f"Read a log of {rows:,} rows by 15 columns", []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        path.write_text(text)
        plain = timed(lambda: np.loadtxt(path, delimiter=",", skiprows=1), 1)
        table.append(Row(case, "numpy.loadtxt, plain", plain.seconds, "s"))
        for name, (encoding, changes) in forms.items():
            path.write_text(text.translate(str.maketrans(changes)), encoding)
            ours = timed(functools.partial(jnzs.read_log, path), 1)
            same = np.array_equal(np.column_stack([ours.result.t, ours.result.x, *ours.result.u]), plain.result)
            table.append(
                Row(case, f"jnzs.read_log, {name}", ours.seconds, "s", "same numbers" if same else "DIFFERENT")
            )
    return table
