"""The default fit of real studies, beside 2SLS. An interrupted run goes on where it stopped."""

import argparse
import json
import warnings
from contextlib import redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.runner import Record, Results, markdown
from ivdl_torch import train
from ivdl_torch.inference.estimates import rounded

CONFIGS = Path(__file__).parents[1] / "configs"
GENERAL = "--model.instrument_type", "general"
# Each one's config, and its changes to that.
STUDIES = {
    "401(k)": ["401k"],
    "Card, a four-year college": ["card"],
    "Card, two kinds of college": ["card", "--data.instrument", "[nearc2, nearc4]", *GENERAL],
    "Census, a third child": ["angrist_evans"],
    "Quarter of birth": ["quarter_of_birth"],
    "Patent examiners": ["patent_examiners"],
}


def measure(study: str, seed: int) -> Record:
    config, *changes = STUDIES[study]
    with TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        given = ["--config", str(CONFIGS / f"{config}.yaml"), "--model.random_state", str(seed)]
        if train.main([*given, *changes, "--output", f"{folder}/run"]):
            raise RuntimeError(f"The train command failed on {study}.")
        summary = json.loads(Path(folder, "run", "summary.json").read_text("utf-8"))
    found = {"rows": summary["n_rows"], "use": summary["verdict"]["use"]}
    found["warnings"] = [each["code"] for each in summary["verdict"]["reasons"]]
    return found | {name: summary["comparison"][name] for name in ("2sls", "late", "ate")}


def table(records: pd.DataFrame) -> str:
    def cell(estimate: Record) -> str:
        value, stderr = (rounded(estimate[key], estimate["stderr"]) for key in ("value", "stderr"))
        return f"{value} ({stderr})"

    return markdown(
        {"study": run["design"], "rows": f"{run['rows']:,}"}
        | {name.upper(): cell(run[name]) for name in ("2sls", "late", "ate")}
        | {"warnings": ", ".join(f"`{code}`" for code in run["warnings"]) or None}
        for run in records.to_dict("records")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    warnings.simplefilter("ignore")
    results = Results("studies")
    for study in parser.parse_args().studies:
        results.run(study, "ivdl", [0], partial(measure, study))
    print(table(results.frame()))


if __name__ == "__main__":
    main()
