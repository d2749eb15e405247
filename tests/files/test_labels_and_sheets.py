"""Value labels and missing codes of Stata and SPSS, and the sheets of a workbook."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from ivdl_torch import InputError, IVDLWarning, read_table
from ivdl_torch.files.value_labels import as_read


@pytest.fixture(params=["dta", "sav"])
def labelled(tmp_path, request):
    def labelled(codes, labels, **keywords):
        path = tmp_path / f"survey.{request.param}"
        write = getattr(pyreadstat, f"write_{request.param}")
        write(pd.DataFrame({"x": codes}), str(path), variable_value_labels={"x": labels})
        return read_table(path, **keywords)["x"]

    return labelled


def test_codes_that_all_have_labels_become_those_labels(labelled):
    assert labelled([1, 2, 1], {1: "yes", 2: "no"}).tolist() == ["yes", "no", "yes"]
    assert labelled([3, 1], {1: "north", 3: "west"}).tolist() == ["west", "north"]


def test_an_indicator_stays_a_number_unless_its_labels_run_backwards(labelled):
    assert labelled([0, 1], {0: "placebo", 1: "drug"}).tolist() == [0, 1]
    assert labelled([0, 1], {0: "treated", 1: "control"}).tolist() == ["treated", "control"]


def test_where_numbers_are_needed_a_scale_gives_its_codes_and_yes_gives_one(labelled):
    assert labelled([1, 2], {1: "Yes", 2: "No"}, numeric=["x"]).tolist() == [1, 0]
    with pytest.warns(IVDLWarning, match="1 = 'poor'"):
        assert labelled([1, 5], {1: "poor", 5: "good"}, numeric=["x"]).tolist() == [1, 5]


def test_a_code_for_no_answer_never_counts_as_an_amount(labelled):
    codes, labels = [12, 16, 99], {99: "Refused"}
    with pytest.raises(InputError, match=r"99 is labelled 'Refused'.* missing_values"):
        labelled(codes, labels)
    for missing in ("refused", 99):
        found = labelled(codes, labels, missing_values=[missing])
        np.testing.assert_array_equal(found, [12, 16, np.nan])
    with pytest.warns(IVDLWarning, match="90 = '90 or older'"):
        assert labelled([30, 90], {90: "90 or older"}).tolist() == [30, 90]


def test_a_value_may_be_named_by_its_code_or_its_label(labelled):
    for codes in ([0, 1], [1, 2]):
        column = labelled(codes, dict(zip(codes, ["placebo", "drug"], strict=True)))
        for value in (codes[1], "drug"):
            assert str(as_read(value, column.attrs["reading"]["x"])) == str(column[1])


@pytest.mark.parametrize("codes", [[0, 1], [1, 2]])
def test_an_export_of_codes_or_of_labels_reads_like_the_labelled_file(labelled, tmp_path, codes):
    column = labelled(codes, dict(zip(codes, ["rural", "urban"], strict=True)))
    for cells in (codes, ["rural", "urban"]):
        pd.DataFrame({"x": cells}).to_csv(tmp_path / "export.csv", index=False)
        later = read_table(tmp_path / "export.csv", like=column.attrs["reading"])
        assert later["x"].tolist() == column.tolist()


def test_each_format_s_own_missing_codes_are_missing(tmp_path):
    stata, spss = str(tmp_path / "a.dta"), str(tmp_path / "a.sav")
    frame = pd.DataFrame({"x": [1.5, "a", "z", np.nan]})
    pyreadstat.write_dta(frame, stata, missing_user_values={"x": ["a", "z"]})
    frame = pd.DataFrame({"x": [1.5, -9, 998, np.nan]})
    pyreadstat.write_sav(frame, spss, missing_ranges={"x": [-9, {"lo": 990, "hi": 999}]})
    for path in (stata, spss):
        np.testing.assert_array_equal(read_table(path)["x"], [1.5, np.nan, np.nan, np.nan])


@pytest.fixture
def workbook(tmp_path):
    def workbook(sheets, **keywords):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return read_table(tmp_path / "book.xlsx", **keywords)

    return workbook


def test_a_sheet_may_have_a_title_margins_and_numbers_typed_as_text(workbook):
    rows = [
        ["Wages"],
        [],
        [None, "wage ", "born", "took"],
        [None, 1.234, datetime.date(2020, 1, 31), True],
        [],
        [None, "1,234", "2020-02-01", False],
        [None, "NA", None, True],
    ]
    with pytest.warns(IVDLWarning, match="left out: 1"):
        frame = workbook({"data": rows})
    np.testing.assert_array_equal(frame["wage"], [1.234, 1234, np.nan])
    assert frame["born"].dt.day.tolist()[:2] == [31, 1]
    assert frame["took"].tolist() == [True, False, True]


def test_the_wanted_columns_choose_the_sheet_or_else_the_user_does(workbook):
    sheets = {"notes": [["Read me"]], "2019": [["x", "y"], [1, 2]], "2020": [["x", "z"], [3, 4]]}
    assert workbook(sheets, columns=["x", "z"])["x"][0] == 3
    assert workbook(sheets, sheet="2019")["x"][0] == 1
    with pytest.raises(InputError, match=r"\['2019', '2020'\]\. Set sheet"):
        workbook(sheets, columns=["x"])
    with pytest.raises(InputError, match="Did you mean 'notes'"):
        workbook(sheets, sheet="note")


def test_error_cells_are_missing_and_counted(workbook):
    with pytest.warns(IVDLWarning, match="count as missing: 1"):
        assert workbook({"data": [["x", "y"], [1, 2], ["#DIV/0!", 3]]})["x"].isna().sum() == 1


def test_text_in_a_sheet_does_not_show_its_decimal_mark(workbook):
    with pytest.raises(InputError, match="Set decimal"):
        workbook({"data": [["x", "y"], ["1.234", 2]]})
