"""The time and memory of `read` for a million cells and for ten million, beside pandas in the same run.

python benchmarks/reading.py
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mmplrnn import read

SIZES = (10**6, 10**7)
N_REPEATS = 11
# name: the number of columns, how many are read, and what the table holds
TABLES = {
    "1 column": (1, 1, "numbers"),
    "10 columns": (10, 10, "numbers"),
    "10 columns of counts": (10, 10, "counts"),
    "10 columns, with semicolons and decimal commas": (10, 10, "German"),
    "10 columns, with dates, gaps and quoted labels": (10, 10, "mixed"),
    "1,000 columns": (1000, 1000, "numbers"),
    "one of 20 columns": (20, 1, "numbers"),
}


def readers(path: Path, n_cells: int, n_columns: int, n_read: int, kind: str) -> list[Callable[[], object]]:
    """Write a table, and give the calls with which pandas and `read` take the same from it."""
    rng = np.random.default_rng(0)
    shape = (n_cells // n_columns, n_columns)
    table = pd.DataFrame(rng.poisson(3, shape) if kind == "counts" else rng.normal(size=shape)).add_prefix(
        "c"
    )
    names = list(table.columns[:n_read])
    dialect = {"sep": ";", "decimal": ","} if kind == "German" else {}
    theirs = partial(pd.read_csv, path, usecols=names, **dialect)
    ours = partial(read, path, {"x": names})
    if kind == "mixed":
        table = table.mask(rng.random(shape) < 0.01).assign(
            c0=pd.date_range("2024", periods=len(table), freq="s"),
            c1=rng.choice(["slow, then fast", "rest"], len(table)),
        )
        theirs = partial(theirs, parse_dates=["c0"])
        ours = partial(read, path, {"x": names[2:], "stage": "c1"}, time="c0")
    table.to_csv(path, index=False, float_format="%.6f", na_rep="NA", **dialect)
    return [theirs, ours]


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    print(
        f"| table | `read` | pandas {pd.__version__} | ratio | peak memory of `read` |\n|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, form in TABLES.items():
            found = []
            for size in SIZES:
                calls = readers(Path(folder, "large.csv"), size, *form)
                theirs, ours = np.median([list(map(seconds, calls)) for _ in range(N_REPEATS)], axis=0)
                found.append(
                    [f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}", f"{megabytes(calls[1]):.0f}"]
                )
            cells = ("; ".join(pair) + unit for pair, unit in zip(zip(*found), (" s", " s", "", " MB")))
            print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
