"""Time and peak memory of the whole train command as the data grow. Run it on an idle machine.

Each run is a process of its own, on the smooth design with further columns of noise.
An interrupted run goes on where it stopped.
"""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
from pyarrow import dataset, parquet

from benchmarks.runner import RESULTS, Results, markdown
from ivdl_torch.datasets import simulate

# Rows, columns, and whether the table is streamed.
RUNS = [
    *[(n_rows, 20, False) for n_rows in (10**4, 10**5, 10**6)],
    *[(10**5, n_columns, False) for n_columns in (100, 500)],
    *[(n_rows, 20, True) for n_rows in (10**6, 10**7)],
]


def write_table(path: Path, n_rows: int, names: list[str], seed: int) -> None:
    random, size = np.random.default_rng(seed), min(n_rows, 100_000)
    path.mkdir()
    for part in range(n_rows // size):
        data = simulate("smooth", size, random_state=random)
        columns = [*data.X.T, *random.normal(size=(len(names) - 20, size))]
        roles = {"y": data.y, "a": data.treatment, "z": data.instrument, "truth": data.effect}
        table = pa.table(dict(zip(names, columns, strict=True)) | roles)
        parquet.write_table(table, path / f"{part:04}.parquet", use_dictionary=False)


def measure(n_rows: int, n_columns: int, stream: bool, seed: int) -> dict[str, float]:
    with TemporaryDirectory(dir=RESULTS) as name:
        folder, names = Path(name), [f"x{column}" for column in range(n_columns)]
        write_table(folder / "table", n_rows, names, seed)
        roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": names}
        data = {"path": "table", "id": "truth", "stream": stream} | roles
        (folder / "config.yaml").write_text(json.dumps({"data": data, "output": f"{name}/run"}))
        command = [sys.executable, "-m", "ivdl_torch.train", "--config", f"{name}/config.yaml"]
        start = time.perf_counter()
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            raise RuntimeError(f"The train command failed on {n_rows:,} rows.")
        return {"seconds": seconds, "peak": usage.ru_maxrss * 1024, "error": error(folder / "run")}


def error(run: Path) -> float:
    """On the first rows of the effects file, to which the true effect was copied as the id."""
    (path,) = run.glob("effects.*")
    rows = dataset.dataset(path, format=path.suffix[1:]).head(100_000).to_pandas()
    return float(((rows.effect - rows.truth) ** 2).mean())


def main() -> None:
    results, rows = Results("scaling"), []
    for n_rows, n_columns, stream in RUNS:
        design, method = f"{n_rows}x{n_columns}", "streamed" if stream else "in memory"
        results.run(design, method, [3000], partial(measure, n_rows, n_columns, stream))
        record = results.frame().query("design == @design and method == @method").iloc[0]
        rows.append(
            {
                "rows": f"{n_rows:,}",
                "columns": n_columns,
                "data": method,
                "seconds": f"{record.seconds:.0f}",
                "peak, GB": f"{record.peak / 1e9:.2f}",
                "error": f"{record.error:.3f}",
            }
        )
    print(markdown(rows))


if __name__ == "__main__":
    main()
