"""The warnings as data, and the one verdict that the summary, the report and the tables obey."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command_runs import people, summary_of, trained, write_study
from fits import fit, study
from remedies import conflicts

import ivdl_torch
from benchmarks.calibration import lotteries
from ivdl_torch import IVDL, report
from ivdl_torch.cautions import ESTIMATES, KINDS, Caution
from ivdl_torch.inference import Summary
from ivdl_torch.inference.verdict import Verdict

QUICK = {"final": "linear", "folds": 2, "repeats": 1, "network": {"steps": 10}}
PACKAGE = Path(ivdl_torch.__file__).parent


def verdict_on(*codes, estimates=ESTIMATES):
    return Verdict.on(estimates, [Caution(code, f"Found {code}.", "") for code in codes])


def with_compliance(left, right, n_rows=6000):
    """δ is ``left`` where x0 is negative, and ``right`` elsewhere. The effect is 1."""
    data, hidden = study(n_rows)[0], np.random.default_rng(1).random(n_rows)
    compliance = np.where(data["X"]["x0"] < 0, left, right)
    treatment = hidden < 0.5 + compliance * (data["instrument"] - 0.5)
    return data | {"treatment": treatment, "y": treatment + hidden}


@pytest.mark.parametrize(
    ("codes", "use"),
    [
        ((), ("ate", "late")),
        (("few_clusters", "rare_levels"), ("ate", "late")),
        (("unidentified_ate",), ("late",)),
        (("sign_change",), ("ate",)),
        (("unidentified_ate", "sign_change"), ()),
        (("weak_instrument", "unidentified_ate"), ("robust_set",)),
        (("weak_instrument", "sign_change"), ("ate",)),
        (("weak_instrument", "effect_drift"), ()),
        (("absorbed_variation",), ("2sls",)),
        (("absorbed_variation", "effect_drift"), ("imputed_late",)),
        (("outliers", "missing_code"), ()),
    ],
)
def test_the_verdict_leaves_what_no_warning_rules_out_in_whatever_order(codes, use):
    assert verdict_on(*codes).use == verdict_on(*codes[::-1]).use == use


def test_arms_have_nothing_to_fall_back_on():
    assert verdict_on("unidentified_ate", estimates=("ate", "2sls")).use == ()


def test_the_gravest_warning_comes_first_and_those_that_follow_from_it_are_left_out():
    codes = "rare_levels", "few_clusters", "imbalance", "unidentified_ate", "post_treatment_column"
    kept = [each.code for each in verdict_on(*codes).reasons]
    assert kept == ["post_treatment_column", "few_clusters", "rare_levels"]


def test_the_codes_are_in_order_of_severity_and_explain_only_later_ones():
    order, severities = list(KINDS), [kind.severity for kind in KINDS.values()]
    assert severities == sorted(severities, key=["severe", "moderate", "minor"].index)
    for code, kind in KINDS.items():
        assert all(order.index(each) > order.index(code) for each in kind.explains), code
        assert (kind.severity == "severe") == (kind.leaves != ESTIMATES), code


def test_the_source_and_the_manual_have_just_the_codes_that_are_known():
    others = (path for path in PACKAGE.rglob("*.py") if path.name != "cautions.py")
    source = "".join(path.read_text("utf-8") for path in others)
    assert set(re.findall(r'Caution[(,]\s*"(\w+)"', source)) <= KINDS.keys()
    assert {code for code in KINDS if f'"{code}"' not in source} <= {"other"}
    manual = (PACKAGE.parent / "docs" / "warnings.md").read_text("utf-8")
    assert re.findall(r"^\| `(\w+)` \|", manual.partition("## Codes")[2], re.M) == list(KINDS)


def test_the_suites_check_finds_remedies_that_conflict():
    assert conflicts(["Use the ATE, or late_by(...)."])
    assert conflicts(
        ["Give the clusters as strata too.", "Give both as absorb, in place of strata."]
    )
    assert not conflicts(["Give the clusters as strata too.", "Gather more rows."])


@pytest.mark.parametrize(
    ("left", "right", "use", "code"),
    [
        (0.7, 0.7, ("ate", "late"), None),
        (0, 0.7, ("late",), "unidentified_ate"),
        (-0.7, 0.7, ("ate",), "sign_change"),
        (0.01, 0.01, ("robust_set",), "weak_instrument"),
    ],
)
def test_the_summary_the_tiles_and_the_tables_all_obey_the_verdict(
    left, right, use, code, tmp_path
):
    model = fit(with_compliance(left, right), **QUICK | {"network": {"steps": 200}})
    summary = model.summary()
    assert summary.verdict.use == use
    assert [each.code for each in summary.verdict.reasons] == [code] * bool(code)
    assert summary.warnings == list(summary.verdict.reasons)
    report.write_report(model, tmp_path / "report.html")
    page, table = (
        (tmp_path / "report.html").read_text("utf-8"),
        report.table({"A": model}, "markdown"),
    )
    printed = re.sub(r"\n +", " ", str(summary))
    for name, title in {"ate": r"Everyone \(ATE\)", "late": r"Compliers \(LATE\)"}.items():
        marks = [
            re.search(rf"{title} .*; not reliable", printed),
            re.search(rf'card doubted">\s*<span>{title}', page),
            *(re.search(rf"{title}[^\n]*†", each) for each in (page, table)),
            re.search(f"{title}†", summary.to_markdown()),
            re.search(rf"{title}\S*dagger", summary.to_latex()),
        ]
        assert {mark is None for mark in marks} == {name in use}
    assert summary.verdict.text in printed
    assert summary.verdict.text == model.compare().attrs["verdict"]
    assert f"Verdict on A: {summary.verdict.text}" in table
    assert ('id="rule"' in page) == ("ate" in use)


@pytest.fixture(scope="module")
def two_outcomes():
    data = study()[0]
    coded = np.where(np.arange(2000) % 40, data["y"], -999)
    return fit(data | {"y": pd.DataFrame({"pay": data["y"], "debt": coded})}, **QUICK)


def test_each_outcome_has_its_own_verdict_and_the_joint_one_says_whose_is_whose(two_outcomes):
    assert two_outcomes.for_outcome("pay").summary().verdict.use == ("ate", "late")
    joint = two_outcomes.summary().verdict
    assert joint.use == ()
    assert re.match("Outcome pay: Use the ATE .* Outcome debt: Use none", joint.text)
    [reason] = joint.reasons
    assert (reason.code, reason.severity, reason.columns) == ("missing_code", "severe", ("debt",))
    assert reason == f"{reason.finding} {reason.remedy}"
    marked = [line for line in two_outcomes.summary().to_markdown().split("\n") if "† |" in line]
    assert [line.split()[1] for line in marked] == ["debt", "debt"]


def test_the_verdict_survives_saving_pickling_and_a_refit(two_outcomes, tmp_path):
    two_outcomes.save(tmp_path / "model", rows=True)
    expected = two_outcomes.summary().verdict.to_dict()
    for twin in (IVDL.load(tmp_path / "model"), pickle.loads(pickle.dumps(two_outcomes))):
        assert twin.summary().verdict.to_dict() == json.loads(json.dumps(expected))
        with pytest.warns(ivdl_torch.IVDLWarning):
            [reason] = twin.for_outcome("debt").refit(final="lasso").summary().verdict.reasons
        assert (reason.code, reason.columns) == ("missing_code", ("debt",))


def test_a_released_summary_gets_its_verdict_from_its_sentences():
    content = IVDL.load(PACKAGE.parent / "tests/saved_models/format_1/lasso").summary().to_dict()
    old = ["Something else.", "The ATE is not identified: the instrument barely moves treatment."]
    summary = Summary.from_dict(content | {"warnings": old})
    assert (summary.verdict.use, summary.warnings) == (("late",), old)


def test_a_warning_that_only_the_command_finds_reaches_the_verdict(tmp_path):
    frame = people()
    frame.loc[::20, "wage"] = 99999
    outcomes = ["tips", {"column": "wage", "above": 1}]
    run = trained(write_study(tmp_path, frame.assign(tips=people()["wage"]), outcome=outcomes))
    sound, verdict = (own["verdict"] for own in summary_of(run)["outcomes"].values())
    assert sound["reasons"] == []
    assert (verdict["use"], verdict["reasons"][0]["code"]) == ([], "missing_code")
    assert "Use none of the estimates" in (run / "comparison.md").read_text("utf-8")
    debt = IVDL.load(run / "model").for_outcome("wage > 1")
    assert "Intention to treat†" in debt.summary().to_markdown()
    assert IVDL.load(run / "model").summary().verdict.use == ()


def test_small_lotteries_that_have_few_winners_by_chance_do_not_lack_overlap():
    data, extra = lotteries(2000, np.random.default_rng(5005))
    winners = data.instrument.reshape(-1, 25).sum(1)
    assert np.isin(winners, (1, 24)).mean() > 0.03
    roles = {"X": data.X, "y": data.y, "treatment": data.treatment, "instrument": data.instrument}
    assert fit(roles | extra, **QUICK).summary().warnings == []
