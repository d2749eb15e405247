import pandas as pd
import pytest

from benchmarks.calibration import coverage_table, measure, truth, warning_table


def test_the_true_values_are_those_of_the_formulas():
    # The effect is 0.4 - 1.2 x0 - 1.6 x1, and compliance is even in x0.
    true = truth("setting_1")
    assert [true["ate"], true["late"], *true["group_ate"]] == pytest.approx(
        [0.4, 0.4, 1, -0.2], abs=0.005
    )
    assert true["projection"] == pytest.approx([0.4, -1.2, -1.6, 0], abs=1e-9)
    # The effect is 1 + x0, and both the weights and the compliance rise with x0.
    true = truth("clustered")
    assert true["ate"] == pytest.approx(7 / 6, abs=0.005)
    assert true["late"] > true["ate"] + 0.1


def test_the_tables_show_the_share_of_fits_that_cover():
    record = measure("clustered", 0) | {"design": "clustered", "method": "ivdl"}
    hit, miss = {"ate": True, "group_ate": [True, True]}, {"ate": False, "group_ate": [True, False]}
    lines = coverage_table(pd.DataFrame([record | hit] * 3 + [record | miss])).splitlines()
    cells = dict(zip(lines[0].split(" | "), lines[2].split(" | "), strict=True))
    assert (cells["ATE"], cells["ATE by group"]) == ("75.0", "75.0")
    warned = [record | {"warnings": codes} for codes in ([], [], [], ["overlap"])]
    weak = record | {"design": "weak", "warnings": ["weak_instrument"]}
    assert "| all but weak | 4 | 25.0 | `overlap` |" in warning_table(pd.DataFrame([*warned, weak]))
