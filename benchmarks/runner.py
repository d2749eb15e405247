"""Records that survive an interrupted run, and the tables made from them."""

import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

RESULTS = Path(__file__).parent / "results"

Record = Mapping[str, Any]


class Results:
    """A folder with one JSON file per method, holding a line per design and seed."""

    def __init__(self, name: str, root: Path = RESULTS) -> None:
        self.folder = root / name
        self.folder.mkdir(parents=True, exist_ok=True)

    def run(
        self, design: str, method: str, seeds: Iterable[int], measure: Callable[[int], Record]
    ) -> None:
        """Record ``measure(seed)`` for each seed that has no record yet."""
        done = {record["seed"] for record in self._read(method) if record["design"] == design}
        for seed in seeds:
            if seed not in done:
                record = {"design": design, "method": method, "seed": seed, **measure(seed)}
                with self._path(method).open("a") as file:
                    # The line break comes first, so a line cut short never spoils the next one.
                    file.write("\n" + json.dumps(record, default=lambda number: number.item()))

    def forget(self, method: str, designs: Iterable[str]) -> None:
        """Drop a method's records of these designs, so that they are measured again."""
        dropped = set(designs)
        kept = [record for record in self._read(method) if record["design"] not in dropped]
        self._path(method).write_text("\n".join(map(json.dumps, kept)))

    def frame(self) -> pd.DataFrame:
        """Every record: design, method, seed and what was measured."""
        methods = sorted(path.stem for path in self.folder.glob("*.jsonl"))
        return pd.DataFrame([record for method in methods for record in self._read(method)])

    def _path(self, method: str) -> Path:
        return self.folder / f"{method}.jsonl"

    def _read(self, method: str) -> list[Record]:
        path = self._path(method)
        lines = path.read_text().splitlines() if path.exists() else []
        return [json.loads(line) for line in lines if line.endswith("}")]


def with_error(values: pd.Series, decimals: int = 3) -> str:
    """The mean of the values, then its standard error in brackets."""
    if values.count() == 0:
        return "–"
    mean = f"{values.mean():.{decimals}f}"
    return f"{mean} ({values.sem():.{decimals}f})" if values.count() > 1 else mean


def in_percent(marks: pd.Series) -> str:
    """The share of those that were measured."""
    marks = marks.dropna().astype(float)
    return f"{100 * marks.mean():.1f}" if len(marks) else "–"


def markdown(rows: Iterable[Record]) -> str:
    """A Markdown table whose header is the keys of the rows. Empty columns are left out."""
    table = pd.DataFrame(list(rows), dtype=object).fillna("–")
    table = table.loc[:, (table != "–").any()]
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
