import numpy as np
import pandas as pd
import pytest

from benchmarks.runner import Results, markdown, with_error
from benchmarks.trial import draw, measures
from ivdl_torch.datasets import simulate


def test_an_interrupted_run_measures_only_what_is_missing(tmp_path):
    results, measured = Results("trial", tmp_path), []

    def measure(seed):
        measured.append(seed)
        return {"error": np.float32(seed)}

    results.run("a", "ours", range(3), measure)
    file = tmp_path / "trial" / "ours.jsonl"
    file.write_text(file.read_text()[:-5])
    results.run("a", "ours", range(4), measure)
    assert measured == [0, 1, 2, 2, 3]
    assert results.frame().error.tolist() == [0, 1, 2, 3]


def test_forgetting_spares_other_methods_and_designs(tmp_path):
    results = Results("trial", tmp_path)
    for design, method in [("a", "ours"), ("b", "ours"), ("a", "peer")]:
        results.run(design, method, [0], lambda seed: {})
    results.forget("ours", ["a"])
    assert results.frame()[["design", "method"]].values.tolist() == [["b", "ours"], ["a", "peer"]]


def test_a_table_gives_means_with_their_standard_errors():
    rows = [{"name": "a", "error": with_error(pd.Series([1.0, 3.0]), 1)}, {"name": "b"}]
    assert markdown(rows) == "| name | error |\n| --- | --- |\n| a | 2.0 (1.0) |\n| b | – |"


def test_the_measures_tell_the_truth_from_its_opposite():
    data, fresh = draw("setting_1", 0)
    assert not np.isin(fresh.X, data.X).any()
    best, worst = measures(fresh.effect, fresh), measures(-fresh.effect, fresh)
    assert (best["error"], best["signs"], best["shortfall"], worst["signs"]) == (0, 1, 0, 0)
    assert worst["error"] == pytest.approx(4 * np.mean(fresh.effect**2))
    assert worst["shortfall"] == pytest.approx(np.abs(fresh.effect).mean())


@pytest.mark.parametrize(("design", "value"), [("setting_1", 1.00), ("setting_2", 1.17)])
def test_the_best_rule_has_the_value_that_the_formulas_give(design, value):
    data = simulate(design, 400_000, random_state=0)
    assert measures(data.effect, data)["value"] == pytest.approx(value, abs=0.012)
