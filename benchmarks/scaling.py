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
import pandas as pd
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


def write_study(folder: Path, n_rows: int, n_columns: int, size: int, seed: int) -> None:
    """A table in parts of ``size`` rows, and its config."""
    random, names = np.random.default_rng(seed), [f"x{column}" for column in range(n_columns)]
    roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": names}
    config = {"data": {"path": "table", "id": "truth"} | roles, "output": str(folder / "run")}
    (folder / "config.yaml").write_text(json.dumps(config))
    (path := folder / "table").mkdir()
    for part in range(n_rows // size):
        data = simulate("smooth", size, random_state=random)
        columns = [*data.X.T, *random.normal(size=(len(names) - 20, size))]
        others = {"y": data.y, "a": data.treatment, "z": data.instrument, "truth": data.effect}
        table = pa.table(dict(zip(names, columns, strict=True)) | others)
        parquet.write_table(table, path / f"{part:04}.parquet", use_dictionary=False)


def run_command(folder: Path, *options: str) -> dict[str, float]:
    """The train command on what `write_study` wrote."""
    command = [sys.executable, "-m", "ivdl_torch.train", "--config", str(folder / "config.yaml")]
    start = time.perf_counter()
    child = subprocess.Popen([*command, *options, "--overwrite"], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        raise RuntimeError(f"The train command failed in {folder}.")
    return {"seconds": seconds, "peak": usage.ru_maxrss * 1024, "error": error(folder / "run")}


def measure(n_rows: int, n_columns: int, stream: bool, seed: int) -> dict[str, float]:
    with TemporaryDirectory(dir=RESULTS) as name:
        write_study(Path(name), n_rows, n_columns, min(n_rows, 100_000), seed)
        return run_command(Path(name), "--data.stream", str(stream).lower())


def error(run: Path) -> float:
    """On the first rows of the effects file, to which the true effect was copied as the id."""
    (path,) = run.glob("effects.*")
    rows = dataset.dataset(path, format=path.suffix[1:]).head(100_000).to_pandas()
    return float(((rows.effect - rows.truth) ** 2).mean())


def table(records: pd.DataFrame) -> str:
    return markdown(
        {"rows": f"{int(n_rows):,}", "columns": n_columns, "data": run.method}
        | {"seconds": f"{run.seconds:.0f}", "peak, GB": f"{run.peak / 1e9:.2f}"}
        for run in records.itertuples()
        for n_rows, n_columns in [run.design.split("x")]
    )


def main() -> None:
    results = Results("scaling")
    for n_rows, n_columns, stream in RUNS:
        design, method = f"{n_rows}x{n_columns}", "streamed" if stream else "in memory"
        results.run(design, method, [3000], partial(measure, n_rows, n_columns, stream))
    print(table(results.frame()))


if __name__ == "__main__":
    main()
