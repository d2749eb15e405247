"""Strata, counts, two-way clusters, logarithms and labels, in a config."""

import numpy as np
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
from ivdl_torch.rows import shuffle
from ivdl_torch.stages import loading


@pytest.mark.usefixtures("blank_report")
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
