"""Strata, counts, two-way clusters, logarithms and labels, in a config."""

import numpy as np
import pandas as pd
import pytest
from command_runs import (
    effects_of,
    people,
    refusal,
    run_train,
    summary_of,
    trained,
    write_study,
)

from ivdl_torch.commands import source
from ivdl_torch.commands.unnamed import suspects
from ivdl_torch.rows import shuffle
from ivdl_torch.stages import loading


@pytest.mark.usefixtures("blank_report")
@pytest.mark.slow
def test_strata_counts_and_two_way_clusters_stream_to_the_answer_in_memory(tmp_path, monkeypatch):
    random, frame = np.random.default_rng(0), people(3000)
    columns = {"school": 150, "firm": 90, "week": 25, "count": 4}
    frame = frame.assign(**{name: random.integers(n, size=3000) for name, n in columns.items()})
    frame["wage"] += frame["school"] % 3
    layout = {"strata": ["school", "region"], "cluster": ["firm", "week"], "id": "person"}
    layout |= {"frequency_weight": "count", "covariates": ["age", "skill"]}
    whole = trained(write_study(tmp_path / "whole", frame, **layout))
    monkeypatch.setattr(source, "piece_rows", lambda columns: 700)
    monkeypatch.setattr(shuffle, "BLOCK_ROWS", 1000)
    monkeypatch.setattr(loading, "KEPT_ROWS", 2000)
    streamed = trained(write_study(tmp_path / "streamed", frame, stream=True, **layout))
    expected, found = summary_of(whole), summary_of(streamed)
    assert found["comparison"]["2sls"] == pytest.approx(expected["comparison"]["2sls"], rel=1e-6)
    assert found["late"] == pytest.approx(expected["late"], rel=0.05)
    assert found["strata"] == expected["strata"]
    assert (found["n_rows"], found["n_second_clusters"]) == (frame["count"].sum(), 25)
    assert effects_of(streamed)["person"].tolist() == frame["person"].tolist()


@pytest.mark.slow
@pytest.mark.usefixtures("blank_report")
@pytest.mark.parametrize("stream", [False, True])
def test_an_id_that_repeats_points_to_cluster(tmp_path, stream):
    frame = people(1500).loc[np.arange(1500).repeat(4)]
    frame = frame.assign(wage=frame["wage"] + np.random.default_rng(0).normal(size=6000))
    config = write_study(tmp_path, frame, id="person", covariates=["region"], stream=stream)
    [warning] = summary_of(trained(config))["warnings"]
    assert "Set data.cluster to 'person'" in warning
    assert summary_of(trained(config, "--data.cluster", "person", "--overwrite"))["warnings"] == []


@pytest.mark.usefixtures("blank_report")
def test_a_logged_outcome_and_a_rule_for_not_missing(tmp_path, capsys):
    frame = people()
    frame.loc[::5, "age"] = np.nan
    plain = summary_of(trained(write_study(tmp_path / "plain", frame.dropna())))
    rules = {"outcome": {"column": "wage", "log": True}, "keep_rows": {"age": {"missing": False}}}
    config = write_study(tmp_path / "logged", frame.assign(wage=np.exp(frame["wage"])), **rules)
    logged = summary_of(trained(config))
    assert logged["late"] == pytest.approx(plain["late"], abs=1e-3)
    assert (logged["columns"]["outcome"], logged["n_left_out"]) == ("log wage", 201)
    capsys.readouterr()
    assert "has no logarithm" in refusal(run_train(write_study(tmp_path, frame, **rules)), capsys)


@pytest.mark.usefixtures("blank_report")
def test_a_rule_that_drops_more_of_one_arm_is_reported_as_a_loss(tmp_path):
    frame = people()
    frame.loc[(frame["offer"] == 0) & (frame["wage"] < 0), "wage"] = np.nan
    run = trained(write_study(tmp_path, frame, keep_rows={"wage": {"missing": False}}))
    assert "lost different shares of its arms" in summary_of(run)["warnings"][0]


@pytest.mark.usefixtures("blank_report")
def test_a_code_for_missing_is_noticed_before_a_rule_hides_it(tmp_path):
    frame = people()
    frame.loc[::20, "wage"] = 9999
    run = trained(write_study(tmp_path, frame, outcome={"column": "wage", "above": 1}))
    assert "is 9999 in 51 rows" in summary_of(run)["warnings"][0]


def test_statas_labels_name_the_columns_unless_the_config_does(tmp_path):
    titles = {"wage": "Hourly pay", "age": "Years lived", "offer": "Got a letter"}
    frame = people().assign(wage=lambda rows: np.exp(rows["wage"]))
    frame.to_stata(tmp_path / "study.dta", write_index=False, variable_labels=titles)
    outcome, labels = {"column": "wage", "log": True}, {"offer": "the <invitation>"}
    config = write_study(tmp_path, path="study.dta", outcome=outcome, labels=labels)
    run = trained(config, "--data.labels.trained", "the course", "--model.better", "lower")
    page = (run / "report.html").read_text("utf-8")
    for words in (
        "What does the course do to log Hourly pay",
        "the &lt;invitation&gt;",
        "less <em>",
    ):
        assert words in page
    assert "Years lived [age]" in page
    assert "Got a letter" not in page
    assert "log Hourly pay" in (run / "comparison.tex").read_text("utf-8")


HOUSEHOLDS = {"column": "household", "within": "site"}


def lotteries(n_rows=3000):
    """Each site drew with its own odds, for households that it numbered from 0."""
    random, frame = np.random.default_rng(0), people(n_rows)
    site, household = random.integers(6, size=n_rows), random.integers(300, size=n_rows)
    offer = (random.random((6, 300)) < np.linspace(0.3, 0.7, 6)[:, None])[site, household]
    hidden = random.random(n_rows)
    frame = frame.assign(site=site, household=household, offer=offer * 1)
    frame["trained"] = (hidden < 0.15 + 0.6 * offer) * 1
    frame["passed"] = frame["trained"] * (hidden < 0.5)
    frame["letter"] = np.where(offer, "sent", "")
    return frame.assign(wage=frame["trained"] + random.normal(size=n_rows))


@pytest.mark.usefixtures("blank_report")
@pytest.mark.parametrize(
    ("name", "roles", "forgotten"),
    [
        ("study.csv", {"keep_rows": {"age": {"above": -0.8}, "site": {"above": -1}}}, "'site'"),
        ("study.parquet", {"strata": "site", "stream": True}, "'household'"),
        ("study.csv", {"strata": "site", "cluster": HOUSEHOLDS, "id": "household"}, ""),
    ],
)
def test_a_forgotten_stratum_or_cluster_is_named_and_a_later_column_is_not(
    tmp_path, monkeypatch, name, roles, forgotten
):
    monkeypatch.delattr("ivdl_torch.commands.unnamed.read_table")  # It need not read them whole.
    frame = lotteries().assign(visits=lambda rows: [[1, 2]] * len(rows))
    summary = summary_of(trained(write_study(tmp_path, frame, name, **roles)))
    found = "".join(each for each in summary["warnings"] if "gives no role" in each)
    assert forgotten in found
    assert not any(name in found for name in ("passed", "letter"))
    if not forgotten:
        assert not found
        assert "repeats" not in "".join(summary["warnings"])
        assert summary["n_clusters"] == len(frame.groupby(["site", "household"]))


@pytest.mark.parametrize("is_known", [True, False])
def test_a_column_that_sets_the_odds_is_suspect_only_if_the_propensity_misses_it(is_known):
    random = np.random.default_rng(0)
    site, hidden = random.integers(4, size=2000), random.random(2000)
    odds = 0.2 + 0.2 * site
    offer = random.random(2000) < odds
    scores = {"instrument": offer, "treatment": hidden < 0.1 + 0.7 * offer}
    scores = pd.DataFrame(scores | {"propensity": odds if is_known else 0.5})
    table = pd.DataFrame({"site": site})
    assert suspects(table, scores) == ["site"] * (not is_known)
    lopsided = offer | (random.random(2000) < 0.4)
    assert suspects(table[lopsided], scores[lopsided]) == []


def test_a_stratum_is_suspect_though_its_uptake_differs_more_than_its_odds():
    random = np.random.default_rng(0)
    site = random.integers(4, size=6000)
    offer = random.random(6000) < 0.35 + 0.1 * site
    treated = random.random(6000) < 0.05 + 0.4 * offer + 0.4 * np.isin(site, [0, 3])
    scores = pd.DataFrame({"instrument": offer, "treatment": treated, "propensity": 0.5})
    assert suspects(pd.DataFrame({"site": site}), scores) == ["site"]


def test_the_report_s_rule_allows_for_the_cost(tmp_path):
    config = write_study(tmp_path, covariates=["age"])
    page = " ".join((trained(config, "--cost", 5) / "report.html").read_text("utf-8").split())
    assert "costs 5, in the same units. Of the choices measured, the best is to <b>treat no" in page
    assert "cost: 5" in (tmp_path / "run" / "config.yaml").read_text()
