"""Instruments and columns that would give a plausible wrong number."""

import numpy as np
import pandas as pd
import pytest
from command_runs import people, summary_of, trained, write_study
from fits import fit
from linearmodels.iv import IV2SLS

from benchmarks.outcome_designs import no_answer
from ivdl_torch import InputError
from ivdl_torch.study.roles import gather_study
from ivdl_torch.study.schema import learn_schema, tally_study

QUICK = {"final": "linear", "folds": 2, "repeats": 1, "network": {"steps": 10}}
GENERAL = QUICK | {"instrument_type": "general"}


def found_by(model):
    return {each.code: each.columns for each in model.summary().verdict.reasons}


def test_a_judge_s_rate_over_the_other_cases_is_refused_with_the_advice_to_pass_the_judges():
    random, judge = np.random.default_rng(0), np.arange(80).repeat(30)
    hidden = random.random(2400)
    jailed = hidden < random.uniform(0.2, 0.8, 80)[judge]
    others = (np.bincount(judge, jailed)[judge] - jailed) / 29
    roles = {"X": None, "y": jailed - 2 * hidden, "treatment": jailed, "instrument": others}
    with pytest.raises(InputError, match=r"leave-out score.*Pass the judges"):
        fit(roles, instrument_type="general", **QUICK)


@pytest.mark.parametrize("at_random", [False, True])
def test_dropped_rows_that_differ_in_a_column_are_warned_of_by_its_name(at_random):
    data = no_answer(np.random.default_rng(0), 3000)
    is_lost = (np.arange(3000) % 2 == 0) & (at_random | (data.roles["X"][:, 0] > 0))
    y = np.where(is_lost, np.nan, data.complete)
    found = fit(data.roles | {"y": y}, drop_missing=True, **QUICK).summary().warnings
    assert any("differ from the rest in 'x0'" in each for each in found) != at_random


def test_arms_that_lose_different_shares_of_outcomes_get_one_warning_that_names_the_model():
    roles = no_answer(np.random.default_rng(0), 3000).roles
    found = fit(roles, drop_missing=True, **QUICK).summary().warnings
    [warning] = [each for each in found if "missing_outcomes" in each]
    assert "lost different shares" in warning


def market(instrument="number", rivals_pull=0.0, n_rows=4000):
    """A price whose effect is −1, and covariates of which ``gap`` is made from it."""
    random = np.random.default_rng(0)
    demand, rival, income, cost, own, noise = random.normal(size=(6, n_rows))
    supplier = random.integers(30, size=n_rows)
    z, push = {
        "number": (cost + income, cost + income),
        "binary": (cost > 0, 2.0 * (cost > 0)),
        "labels": (pd.Categorical(supplier), random.normal(size=30)[supplier]),
    }[instrument]
    price = push + demand + own - 0.5 * income
    X = pd.DataFrame({"income": income, "gap": price - rival})
    y = 2 * demand - price + income + rivals_pull * rival + noise
    return {"X": X, "y": y, "treatment": price, "instrument": z}


@pytest.mark.parametrize("instrument", ["number", "binary", "labels"])
def test_a_covariate_that_is_made_from_the_dose_is_named_and_without_it_the_effect_is_right(
    instrument,
):
    roles = market(instrument)
    model = fit(roles, treatment_type="dose", **GENERAL)
    assert found_by(model) == {"suspect_column": ("gap",)}
    assert "('gap')" in model.summary().verdict.text
    mended = fit(roles | {"X": roles["X"][["income"]]}, treatment_type="dose", **GENERAL)
    assert found_by(mended) == {}
    assert mended.late().value == pytest.approx(-1, abs=3 * mended.late().stderr)


def test_such_a_control_is_named_too_if_it_is_a_label_or_bears_on_the_outcome():
    roles = market(rivals_pull=1)
    band = pd.qcut(roles["X"].pop("gap"), 3, ["cheaper", "level", "dearer"]).rename("band")
    model = fit(roles | {"controls": band}, treatment_type="dose", **GENERAL)
    assert found_by(model)["suspect_column"] == ("band",)


def judges(gain, seed=0, n_rows=20_000):
    random = np.random.default_rng(seed)
    judge, hidden, (x, noise) = (
        random.integers(40, size=n_rows),
        random.random(n_rows),
        random.normal(size=(2, n_rows)),
    )
    jailed = hidden < np.linspace(0.1, 0.6, 40)[judge]
    y = jailed * gain(hidden, x) + x - hidden + 0.5 * noise
    labels = pd.Series(judge, name="judge", dtype="category")
    return {"X": pd.DataFrame({"x": x}), "y": y, "treatment": jailed, "instrument": labels}


def test_gains_that_fall_along_one_instrument_refute_the_ate_and_leave_the_late():
    model = fit(judges(lambda hidden, x: 2 - 4 * hidden), **GENERAL)
    test = model.overidentification_test()
    assert test.p_value < 0.001
    # The marginal gain in the middle of each third of the judges' range.
    gaps = test.estimates["value"] - (2 - 4 * np.array([0.183, 0.35, 0.517]))
    assert (gaps.abs() < 3 * test.estimates["stderr"]).all()
    assert found_by(model) == {"unequal_gains": ("judge",)}
    assert model.summary().verdict.use == ("late",)


def test_gains_that_differ_only_by_a_recorded_column_refute_nothing():
    roles = judges(lambda hidden, x: 1 + 2 * x)
    model = fit(roles | {"X": None, "controls": roles["X"]}, **GENERAL)
    assert found_by(model) == {}


def test_a_response_that_bends_draws_a_note_and_rules_nothing_out():
    roles = market()
    bent = {"X": roles["X"][["income"]], "y": roles["y"] + 0.5 * roles["treatment"] ** 2}
    model = fit(roles | bent, treatment_type="dose", **GENERAL)
    assert (list(found_by(model)), model.summary().verdict.ruled_out) == (["bent_response"], ())


def variants(n_rows=3000, count=80):
    random = np.random.default_rng(0)
    alleles, (hidden, noise) = (
        random.binomial(2, 0.3, (n_rows, count)),
        random.normal(size=(2, n_rows)),
    )
    dose = 0.2 * alleles.sum(1) + hidden
    table = pd.DataFrame(alleles).add_prefix("rs").mask(random.random(alleles.shape) < 0.02)
    return table, dose, dose + hidden + noise


@pytest.mark.parametrize("drop_missing", [False, True])
def test_gaps_in_an_instruments_columns_are_filled_with_their_means_and_counted(drop_missing):
    table, dose, y = variants()
    roles = {"X": None, "y": y, "treatment": dose, "instrument": table}
    model = fit(roles, treatment_type="dose", drop_missing=drop_missing, **GENERAL)
    [reason] = model.summary().verdict.reasons
    assert f"{table.isna().sum().sum():,} in 80 of its columns" in reason
    assert model.summary().to_dict()["n_rows"] == 3000
    linear = IV2SLS(y, np.ones(3000), dose, table.fillna(table.mean())).fit()
    assert model.compare().loc["2sls", "value"] == pytest.approx(linear.params.iloc[1], rel=1e-4)
    assert model.late().value == pytest.approx(1, abs=3 * model.late().stderr)


@pytest.mark.parametrize("stream", [False, True])
def test_a_run_fills_labels_too_and_drops_only_the_rows_with_no_instrument_at_all(tmp_path, stream):
    table, dose, y = variants(1000, 4)
    table["rs0"] = table["rs0"].map({0: "AA", 1: "AG", 2: "GG"})
    table.iloc[:3] = np.nan
    roles = {"instrument": list(table), "covariates": [], "drop_missing": True, "stream": stream}
    model = GENERAL | {"treatment_type": "dose"}
    config = write_study(tmp_path, table.assign(wage=y, trained=dose), model=model, **roles)
    summary = summary_of(trained(config))
    assert (summary["n_rows"], summary["n_dropped"]) == (997, 3)
    filled = summary["verdict"]["reasons"][-1]
    assert (filled["code"], filled["columns"]) == ("filled_instrument", list(table))


@pytest.mark.parametrize("by_instrument", [False, True])
def test_outcomes_that_go_missing_along_a_general_instrument_are_warned_of(by_instrument):
    roles = market()
    income, z = roles["X"]["income"], roles["instrument"]
    is_lost = ((z - income if by_instrument else income) > 0) & (np.arange(4000) % 2 == 0)
    lossy = {"X": income.to_frame(), "y": np.where(is_lost, np.nan, roles["y"])}
    model = fit(roles | lossy, treatment_type="dose", drop_missing=True, **GENERAL)
    assert list(found_by(model)) == ["attrition" if by_instrument else "dropped_rows"]


def test_a_rare_outcome_is_warned_of_under_a_general_instrument_too():
    roles = judges(lambda hidden, x: 0, n_rows=2000)
    assert "few_events" in found_by(fit(roles | {"y": np.arange(2000) % 250 == 0}, **GENERAL))


def test_a_court_that_the_config_leaves_out_is_named_and_a_judges_other_name_is_not(tmp_path):
    random = np.random.default_rng(0)
    judge, hidden = random.integers(40, size=4000), random.random(4000)
    jailed = hidden < 0.15 + 0.1 * (judge // 10) + 0.04 * (judge % 10)
    frame = pd.DataFrame({"offer": judge.astype(str), "trained": jailed, "wage": jailed - hidden})
    frame = frame.assign(offer="j" + frame["offer"], court=judge // 10, initials=judge * 7 % 41)
    summary = summary_of(trained(write_study(tmp_path, frame, model=GENERAL, covariates=[])))
    [reason] = summary["verdict"]["reasons"]
    assert (reason["code"], reason["columns"]) == ("unnamed_column", ["court"])


@pytest.mark.parametrize(("slope", "found"), [(0.3, []), (1, ["suspect_column"])])
def test_a_confounder_rules_nothing_out_even_where_it_looks_made_from_the_dose(slope, found):
    x, own, hidden, noise = np.random.default_rng(0).normal(size=(4, 4000))
    z = slope * x + own
    dose = z + x + hidden
    roles = {"X": x[:, None], "y": dose + x + hidden + noise, "treatment": dose, "instrument": z}
    model = fit(roles, treatment_type="dose", **GENERAL)
    assert (list(found_by(model)), model.summary().verdict.use) == (found, ("ate", "late"))


def test_the_traits_of_a_few_clusters_are_not_taken_for_later_columns():
    for seed in range(10):
        random, village = np.random.default_rng(seed), np.arange(30).repeat(50)
        z = np.arange(30) % 2
        taken, traits = random.random(30) < 0.2 + 0.6 * z, random.normal(size=(30, 5))
        roles = {"treatment": taken[village], "instrument": z[village], "groups": village}
        study = gather_study(traits[village], random.normal(size=1500), **roles)
        found = learn_schema(tally_study(lambda study=study: [study])).warnings
        assert "post_treatment_column" not in [each.code for each in found]


@pytest.mark.parametrize("is_label", [False, True])
def test_gaps_that_follow_a_hidden_cause_are_adjusted_for(is_label):
    random = np.random.default_rng(0)
    judge, (other, hidden, noise) = random.integers(20, size=6000), random.normal(size=(3, 6000))
    dose = 0.05 * judge + 0.3 * other + hidden
    gappy = pd.Series(judge, dtype="category" if is_label else float).mask(hidden > 1.65)
    table = pd.DataFrame({"judge": gappy, "other": other})
    roles = {"X": None, "y": dose + hidden + noise, "treatment": dose, "instrument": table}
    model = fit(roles, treatment_type="dose", **GENERAL)
    assert model.late().value == pytest.approx(1, abs=2.5 * model.late().stderr)
    assert "Those in 'judge' go with the treatment" in model.summary().warnings[-1]


@pytest.mark.parametrize("design", ["propensity", "roll-out", "tax"])
@pytest.mark.parametrize("is_sound", [True, False])
def test_losses_that_the_columns_or_the_fixed_effects_explain_are_no_attrition(design, is_sound):
    random, (unit, period) = np.random.default_rng(0), np.divmod(np.arange(8000), 8)
    z = {
        "propensity": random.random(8000) < 0.1 + 0.1 * period,
        "roll-out": period >= random.integers(1, 10, 1000)[unit],
        "tax": period / 4 + random.normal(size=8000),
    }[design]
    taken = z + random.normal(size=8000) > 0.5
    is_lost = random.random(8000) < 0.05 * period + 0.15 * (z > 0.5) * (not is_sound)
    roles = {"controls": period} if design == "propensity" else {"absorb": [unit, period]}
    y = np.where(is_lost, np.nan, taken + random.normal(size=8000))
    study = gather_study(None, y, treatment=taken, instrument=z, drop_missing=True, **roles)
    found = learn_schema(tally_study(lambda: [study], "general")).warnings
    assert ("attrition" not in [each.code for each in found]) == is_sound


@pytest.mark.parametrize("given", ["by a rule", "as a column", "at random"])
def test_a_cutoff_that_a_config_gives_as_an_instrument_is_named_unless_its_score_is_random(
    tmp_path, given
):
    frame, random = people(2000), np.random.default_rng(1)
    score = random.uniform(0.01, 0.99, 2000).round(3) + frame["offer"]
    frame = frame.assign(score=score, wage=frame["wage"] + score * (given != "at random"))
    if given == "as a column":
        config = write_study(tmp_path, frame)
    else:
        rule = {"column": "score", "above": 1}
        config = write_study(tmp_path, frame.drop(columns="offer"), instrument=rule)
    found = [(r["code"], r["columns"]) for r in summary_of(trained(config))["verdict"]["reasons"]]
    assert found == [("hidden_cutoff", ["score"])] * (given != "at random")


@pytest.mark.parametrize(("cutoff", "found"), [(20, ["tied_rows"]), (20.5, []), (21, [])])
def test_rows_at_a_cutoff_that_belong_below_it_are_warned_of(cutoff, found):
    random = np.random.default_rng(0)
    score, hidden = random.integers(41, size=8000), random.random(8000)
    taken = hidden < 0.1 + 0.7 * (score <= 20)
    roles = {"X": None, "y": taken - hidden, "treatment": taken, "running": score, "cutoff": cutoff}
    assert list(found_by(fit(roles, bandwidth=15, **QUICK))) == found


def test_a_winners_voucher_and_the_ids_of_a_sorted_file_are_no_cutoff(tmp_path):
    frame = people(2000).sort_values(["offer", "skill"])
    frame = frame.assign(voucher=frame["offer"] * (2 + frame["skill"]), person=np.arange(2000))
    summary = summary_of(trained(write_study(tmp_path, frame, covariates=["age"])))
    assert "hidden_cutoff" not in [each["code"] for each in summary["verdict"]["reasons"]]


@pytest.mark.parametrize("lacking", ["y", "treatment"])
@pytest.mark.parametrize("given", ["controls", "instrument_propensity"])
def test_losses_that_follow_only_the_odds_are_no_attrition_whichever_role_lacks(lacking, given):
    random = np.random.default_rng(0)
    odds = random.uniform(0.1, 0.9, 6000)
    z = random.random(6000) < odds
    roles = {"y": random.normal(size=6000), "treatment": 1.0 * (z & (random.random(6000) < 0.7))}
    roles[lacking] = np.where(random.random(6000) < odds / 2, np.nan, roles[lacking])
    study = gather_study(None, **roles, instrument=z, drop_missing=True, **{given: odds})
    found = learn_schema(tally_study(lambda: [study])).warnings
    assert "attrition" not in [each.code for each in found]


@pytest.mark.parametrize("n_controls", [0, 2])
def test_telling_gaps_go_with_dropped_outcomes(n_controls):
    table, dose, y = variants(2000, 6)
    table["rs0"] = table["rs0"].mask(y - dose > 2)
    roles = {"X": None, "y": np.where(np.arange(2000) % 10, y, np.nan), "treatment": dose}
    roles["controls"] = np.random.default_rng(1).normal(size=(2000, 2)) if n_controls else None
    model = fit(roles | {"instrument": table}, treatment_type="dose", drop_missing=True, **GENERAL)
    assert list(found_by(model)) == ["filled_instrument"]
    assert "gap in rs0" in model.summary().to_dict()["controls"]


def test_strata_that_become_fixed_effects_go_with_dropped_outcomes():
    random, (unit, period) = np.random.default_rng(0), np.divmod(np.arange(2400), 8)
    z = period >= random.integers(1, 10, 300)[unit]
    taken, is_lost = z + random.normal(size=2400) > 0.5, random.random(2400) < 0.05 * period
    y = np.where(is_lost, np.nan, taken + random.normal(size=2400))
    roles = {"X": None, "y": y, "treatment": taken, "instrument": z, "groups": unit}
    model = fit(roles | {"strata": unit, "controls": period}, drop_missing=True, **QUICK)
    assert "absorbed_strata" in found_by(model)
    assert model.summary().verdict.use == ("ate", "late")
