"""How long `read` takes for one column of a large CSV file, over what pandas takes in the same run.

python benchmarks/reading.py [--gigabytes 1]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mmplrnn import read

N_VALUES = 1_000_000  # in the block of rows that is repeated to fill a file
N_REPEATS = 3
# name: the number of columns, their format, and whether there are gaps and a quoted column of labels
TABLES = {
    "1 column, 17 digits": (1, None, False),
    "4 columns, 6 decimals": (4, "%.6f", False),
    "20 columns, 17 digits": (20, None, False),
    "20 columns, with gaps and quoted labels": (20, "%.5f", True),
    "500 columns, 4 decimals": (500, "%.4f", False),
}


def write(path: Path, n_bytes: float, n_columns: int, digits: str | None, untidy: bool) -> None:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(N_VALUES // n_columns, n_columns))).add_prefix("c")
    if untidy:
        table = table.mask(rng.random(table.shape) < 0.01).assign(note="slow, then fast")
    header, _, rows = table.to_csv(index=False, float_format=digits, na_rep="NA").partition("\n")
    with open(path, "w") as file:
        print(header, file=file)
        for _ in range(round(n_bytes / len(rows))):
            file.write(rows)


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=1)
    n_bytes = parser.parse_args().gigabytes * 1e9
    print(f"| table | pandas {pd.__version__} | `read` | ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, (n_columns, digits, untidy) in TABLES.items():
            write(path := Path(folder, "large.csv"), n_bytes, n_columns, digits, untidy)
            column = f"c{n_columns // 2}"
            readers = partial(pd.read_csv, path, usecols=[column]), partial(read, path, {"x": column})
            theirs, ours = np.median([list(map(seconds, readers)) for _ in range(N_REPEATS)], axis=0)
            print(f"| {name} | {theirs:.1f} s | {ours:.1f} s | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
