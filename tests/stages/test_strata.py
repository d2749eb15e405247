"""Lotteries within strata, counted rows and two-way clusters."""

import numpy as np
import pandas as pd
import pytest
from fits import fit
from lotteries import fixed_effects, lotteries, trial
from sklearn.linear_model import LogisticRegression

from ivdl_torch import IVDL, InputError, IVDLWarning

QUICK = {"final": "linear"}


def test_80_strata_of_25_rows_match_fixed_effects_in_value_and_error():
    for seed in range(3):
        data, lottery = lotteries(2000, 80, seed)
        late = fit(data | {"strata": lottery}, **QUICK).late()
        value, stderr = fixed_effects(data, lottery)
        assert late.value == pytest.approx(value, abs=stderr / 4)
        assert late.stderr == pytest.approx(stderr, rel=0.05)


def test_matched_pairs_have_the_error_of_their_differences():
    pair = np.arange(2000) // 2
    shock = np.random.default_rng(0).normal(0, 3, 1000)[pair]
    data = trial(2000, extra=shock, instrument=np.arange(2000) % 2) | {"X": None}
    late = fit(data | {"strata": pair}).late()
    y, a = (data[name][1::2] - data[name][::2] for name in ("y", "treatment"))
    assert late.value == pytest.approx(y.sum() / a.sum(), abs=0.005)
    assert late.stderr == pytest.approx((y - late.value * a).std() / a.mean() / 1000**0.5, rel=0.01)


def test_strata_may_be_the_clusters_and_several_columns_are_combined():
    data, lottery = lotteries(3000, 60)
    parts = pd.DataFrame(
        {"town": np.char.add("t", (lottery // 6).astype(str)), "year": lottery % 6}
    )
    model = fit(data | {"strata": parts, "groups": lottery}, **QUICK)
    value, stderr = fixed_effects(data, lottery)
    assert model.late().value == pytest.approx(value, abs=stderr / 4)
    assert model.late().degrees < 60
    assert "60, by town × year" in str(model.summary())
    assert model.summary().warnings == []


def test_strata_with_one_value_of_the_instrument_are_named_and_have_no_say():
    data, lottery = lotteries(2000, 40)
    data["instrument"][lottery == 7], data["instrument"][lottery == 9] = 1, 0
    data["strata"] = pd.Series(lottery, name="school").map("school {}".format)
    model = fit(data, **QUICK)
    strata = model.summary().to_dict()["strata"]
    assert (strata["names_left_out"], strata["rows_left_out"]) == (["school 7", "school 9"], 100)
    assert "school 7, school 9" in " ".join(str(model.summary()).split())
    moved = fit(data | {"y": data["y"] + 5 * (lottery == 7)}, **QUICK)
    assert moved.late().value == pytest.approx(model.late().value, abs=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, s: {"instrument": s % 2}, "drawn for whole strata, give them as groups"),
        (lambda d, s: {"instrument_propensity": d["X"]["a"].abs()}, "varies within the stratum"),
        (lambda d, s: {"strata": np.where(s == 3, np.nan, s)}, "The stratum is missing"),
        (lambda d, s: {"frequency_weight": s / 2}, "not a whole number"),
        (lambda d, s: {"groups": np.c_[s, s, s]}, "one column of clusters or two"),
    ],
)
def test_a_layout_that_cannot_be_is_refused(change, message):
    data, lottery = lotteries(400, 10)
    with pytest.raises(InputError, match=message):
        fit(data | {"strata": lottery} | change(data, lottery))


def test_columns_that_leave_some_of_the_odds_unexplained_are_not_taken_for_strata():
    lottery, X = np.arange(4000) % 40, trial(4000)["X"]
    odds = np.random.default_rng(0).uniform(0.3, 0.7, 40)[lottery] + 0.2 * X["a"].to_numpy()
    model = fit(trial(4000, odds=odds) | {"controls": pd.Categorical(lottery)}, **QUICK)
    assert model.summary().to_dict()["strata"] is None


def test_a_classifier_of_the_users_serves_with_strata():
    data, lottery = lotteries(2000, 40)
    data |= {"y": data["y"] > 1}
    late = fit(data | {"strata": lottery}, nuisances={"outcome": LogisticRegression()}).late()
    assert late.value == pytest.approx(fixed_effects(data, lottery)[0], abs=late.stderr / 4)


def test_groups_that_split_pairs_warn_and_the_compliers_profile_ignores_the_odds():
    pair = np.arange(2000) // 2
    model = fit(trial(2000, instrument=np.arange(2000) % 2) | {"strata": pair}, **QUICK)
    with pytest.warns(IVDLWarning, match="cut across small strata"):
        model.late_by(np.random.default_rng(0).integers(2, size=2000))
    with pytest.warns(IVDLWarning, match="'a' cut across small strata"):
        model.projection("a")
    urban = np.arange(8000) % 2
    data = trial(8000, odds=0.1 + 0.4 * urban) | {"strata": urban, "controls": urban}
    assert fit(data, **QUICK).compliers().covariates["value"].iloc[-1] == pytest.approx(
        0.5, abs=0.04
    )


def test_the_order_of_two_ways_does_not_matter_where_one_draws_the_instrument():
    ways = np.random.default_rng(0).integers(30, size=(1500, 2))
    data = trial(1500, instrument=ways[:, 1] % 2)
    one, other = (fit(data | {"groups": each}, **QUICK) for each in (ways, ways[:, ::-1]))
    assert one.late() == other.late()


def cells(n=6000):
    data = trial(n)
    columns = {"old": data["X"]["b"] > 0, "y": data["y"] > 1, "t": data["treatment"]}
    return pd.DataFrame(columns | {"z": data["instrument"]}).value_counts().reset_index()


def arguments(table):
    return {"X": table[["old"]], "y": table["y"], "treatment": table["t"], "instrument": table["z"]}


def test_collapsed_counts_give_the_expanded_tables_answer():
    table = cells()
    counted = fit(arguments(table) | {"frequency_weight": table["count"]})
    expanded = fit(arguments(table.loc[table.index.repeat(table["count"])]))
    pd.testing.assert_frame_equal(counted.compare(), expanded.compare(), rtol=1e-9)
    assert counted.summary().to_dict()["n_rows"] == 6000
    assert counted.summary().warnings == []
    by_row, by_name = counted.ate_by(table["old"]), expanded.ate_by("old")
    assert by_row["stderr"].to_numpy() == pytest.approx(by_name["stderr"].to_numpy())


def test_counts_too_large_to_expand_still_give_the_right_errors(monkeypatch):
    monkeypatch.setattr("ivdl_torch.study.layout.MOST_EXPANDED", 3000)
    table = cells()
    small, large = (
        fit(arguments(table) | {"frequency_weight": table["count"] * times}) for times in (1, 10**4)
    )
    assert len(large.scores_) < 3100
    assert large.summary().to_dict()["n_rows"] == 6 * 10**7
    found, expected = large.compare(), small.compare()
    assert found["value"].to_numpy() == pytest.approx(expected["value"].to_numpy(), abs=0.003)
    assert 100 * found["stderr"].to_numpy() == pytest.approx(expected["stderr"].values, rel=0.02)


def test_two_way_clusters_survive_saving_and_reach_every_table(tmp_path):
    random = np.random.default_rng(0)
    ways = random.integers(30, size=(3000, 2))
    lean, shock = random.normal(size=(2, 30))[:, ways[:, 1]]
    data = trial(3000, odds=0.5 + 0.4 * np.sign(lean), extra=shock)
    one, two = (fit(data | {"groups": groups}, **QUICK) for groups in (ways[:, 0], ways))
    assert two.ate().stderr > 2 * one.ate().stderr
    for ask in (IVDL.projection, lambda model: model.late_by("a", bins=2)):
        assert ask(two)["stderr"].iloc[0] > 2 * ask(one)["stderr"].iloc[0]
    two.save(tmp_path / "model")
    assert IVDL.load(tmp_path / "model").late() == two.late()


def test_where_lower_is_better_the_policies_treat_those_whose_outcome_falls():
    data = trial(3000)
    data["y"] = data["y"] + (4 * data["X"]["a"].to_numpy() - 1) * data["treatment"]
    higher = fit(data, **QUICK)
    lower, X = higher.refit(better="lower"), data["X"]
    assert np.array_equal(lower.effect(X), higher.effect(X))
    assert np.array_equal(lower.recommend(X, cost=1), lower.effect(X) < -1)
    assert lower.policy().over_no_one.value == pytest.approx(higher.policy().over_everyone.value)
    assert np.mean(lower.policy_tree().recommend(X) == (X["a"] < 0)) > 0.9
    assert lower.ranking().autoc.value > 0
    with pytest.raises(InputError, match="better is 'less'"):
        fit(data, better="less")
