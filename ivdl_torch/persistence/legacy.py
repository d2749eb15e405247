"""Opens the pickles of releases 0.1.0 and 0.2.0, which hold the library's objects as they were.

Those load into today's classes, and are then rebuilt with what they lack. So the classes that they
name must stay where they are, or be listed in ``MOVED``. `tests/saved_models` has such pickles.
"""

import sys
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from ivdl_torch.checks.review import summarise
from ivdl_torch.design import resolve
from ivdl_torch.inference.comparison import comparison
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.summary import Summary
from ivdl_torch.inference.totals import Totals
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.persistence.kept import Kept
from ivdl_torch.persistence.parts import Parts
from ivdl_torch.rows.isolation import isolated
from ivdl_torch.stages.bias import describe
from ivdl_torch.stages.linear import linear_sums
from ivdl_torch.stages.scores import score_table
from ivdl_torch.stages.splits import Splits
from ivdl_torch.study.schema import Schema

MOVED = {
    "data.columns": "study.features",
    "data.encoding": "study.encoding",
    "data.labels": "study.labels",
    "data.rows": "rows.blocks",
    "data.schema": "study.schema",
    "inference.policy": "policy.decisions",
    "inference.trees": "policy.trees",
    "nn.estimators": "learners.scikit",
    "stages.fitting": "persistence.legacy",
}
RENAMED_COLUMNS = {"dispersion": "second_moment"}
# Release 0.1.0 kept its fit in these attributes of the estimator.
FIRST_ATTRIBUTES = (
    *("schema_", "network_", "history_", "summary_", "totals_", "reading_"),
    *("_result", "_fitted_settings", "_plain_parameters", "_index", "_split"),
)


class Result:
    """The rows that release 0.1.0 kept."""


for old, new in MOVED.items():
    sys.modules[f"ivdl_torch.{old}"] = import_module(f"ivdl_torch.{new}")


@isolated()
def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's attributes, with any fit as today's `Fitted`."""
    if "totals_" in state:
        others = {name: value for name, value in state.items() if name not in FIRST_ATTRIBUTES}
        return others | {"_fitted": from_first_release(state)}
    if fitted := state.get("_fitted"):
        return state | {"_fitted": from_second_release(fitted)}
    return state


def from_first_release(state: dict[str, Any]) -> Fitted:
    count = state["schema_"].n_rows
    schema = Schema(**vars(state["schema_"]), n_given=count, n_counted=count)
    parameters, kept = state["_plain_parameters"], None
    if (result := state["_result"]) is not None:
        parameters = parameters | vars(state["_fitted_settings"])
        design, rows = resolve(schema), result.rows
        kept = Kept(
            Scored(score_table(rows, design), result.covariates, schema, state.get("_index")),
            rows,
            Splits(parameters["repeats"], False, describe(None, [], False), np.zeros((3, 3))),
            linear_sums(rows, design)[0],
            result.floored,
            result.seed,
            list(state.get("_split", ())),
        )
    network, totals, summary = rebuilt(state["network_"]), state["totals_"], state["summary_"]
    summary = completed(summary, kept) if kept else summary
    rest = state["history_"], state["reading_"]
    return Fitted(parameters, schema, network, totals, summary, *rest, kept)


def completed(summary: Summary, kept: Kept) -> Summary:
    """With the entries that came later, which the report and the table for a paper need."""
    old, scored, totals = summary.to_dict(), kept.scored, Totals.of(kept.scored.scores)
    compared = comparison(*kept.linear, scored.schema.n_rows, totals, ())
    entries = {"choices": old["choices"], "better": "higher", "comparison": compared, "starved": []}
    new = summarise(totals, scored, entries, kept.splits.leftover, [], "unmeasured", ()).to_dict()
    del new["verdict"]  # It follows from the old warnings.
    return Summary(new | old | {"diagnostics": new["diagnostics"] | old["diagnostics"]})


def from_second_release(fitted: Fitted) -> Fitted:
    for block in fitted.kept.rows.blocks if fitted.kept else ():
        for name in RENAMED_COLUMNS.keys() & block.keys():
            block[RENAMED_COLUMNS[name]] = block.pop(name)
    arms = tuple(map(from_second_release, fitted.arms))
    return replace(fitted, network=rebuilt(fitted.network), arms=arms)


def rebuilt(network: Any) -> Any:
    """Through its constructors, whose defaults stand for the arguments that came later."""
    parts = Parts(keeps_modules=True)
    return parts.rebuild_networks(parts.describe(network))
