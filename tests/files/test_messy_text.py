"""A text file as people really save it reads like a clean one, or says what is in doubt."""

import codecs
import warnings

import numpy as np
import pandas as pd
import pytest

from ivdl_torch import InputError, IVDLWarning, read_table
from ivdl_torch.files.reading import read_pieces
from ivdl_torch.study.inputs import as_days

CLEAN = """wage,age,town,took
1234.5,31,Zürich,yes
-20.25,45,São Paulo,no
1000000,,Zürich,no
0.125,58,Oslo,yes
"""
PEOPLE = {
    "wage": [1234.5, -20.25, 1e6, 0.125],
    "age": [31, 45, np.nan, 58],
    "town": pd.Categorical(["Zürich", "São Paulo", "Zürich", "Oslo"]),
    "took": pd.Categorical(["yes", "no", "no", "yes"]),
}
HEADER, *BODY = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
WRITE_TABLE = """"wage" "age" "town" "took"
"1" 1234.5 31 "Zürich" "yes"
"2" -20.25 45 "São Paulo" "no"
"3" 1e+06 NA "Zürich" "no"
"4" 0.125 58 "Oslo" "yes"
"""


def each_line(change):
    return "".join(f"{change(line)}\n" for line in CLEAN.splitlines())


SAME = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no last line end": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "declared separator": "sep=;\n" + GERMAN,
    "decimal commas": GERMAN,
    "grouped thousands": GERMAN.replace("1234", "1.234").replace("1000000", "1.000.000"),
    "all quoted": each_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(","))),
    "spaces before quotes": each_line(lambda line: ", ".join(f'"{c}"' for c in line.split(","))),
    "stray spaces": each_line(lambda line: f" {line.replace(',', ' ,  ')} "),
    "no-break spaces": CLEAN.replace(" ", "\xa0").replace("31", "31\xa0"),
    "separate accents": CLEAN.replace("ü", "u\u0308", 1),
    "full-width typing": CLEAN.replace("31", "３１").replace("Oslo", "Ｏｓｌｏ"),
    "names in capitals": CLEAN.replace(HEADER, HEADER.upper()),
    "title": "Wages in 2020\n\n" + CLEAN,
    "title with separators": "Wages in 2020,,,\n,,,\n" + CLEAN,
    "export details": "Source:,census\nDate:,2020-01-31\n# rows: 4\n" + CLEAN,
    "group names": "pay,,person,\n" + CLEAN,
    "empty columns": each_line(lambda line: f",{line},,"),
    "separator after the data": "\n".join([HEADER, *(f"{line}," for line in BODY)]),
    "empty rows at the end": CLEAN + "\n,,,\n  \n\x1a",
    "write.table": WRITE_TABLE,
    "write.table with tabs": WRITE_TABLE.replace(" ", "\t").replace("São\t", "São "),
    "write.csv2": '"";' + WRITE_TABLE.replace(" ", ";").replace("o;P", "o P").replace(".", ","),
    "aligned columns": WRITE_TABLE.replace(' "', '    "'),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **keywords):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **keywords)

    return read


@pytest.fixture
def read_cells(read):
    def read_cells(cells, separator=";", **keywords):
        rows = [f"x{separator}y", *(f'"{cell}"{separator}1' for cell in cells)]
        return read("\n".join(rows), **keywords)["x"]

    return read_cells


def assert_is_people(frame):
    pd.testing.assert_frame_equal(frame, pd.DataFrame(PEOPLE), check_categorical=False)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", SAME)
def test_a_messy_file_reads_like_the_clean_one(read, change):
    assert_is_people(read(SAME[change], columns=list(PEOPLE)))
    assert_is_people(read(SAME[change]).rename(columns=str.lower))


def test_the_wanted_names_find_the_header_below_a_title_that_looks_like_one(read):
    text = "Wages,wave two,final,public\n" + CLEAN
    assert_is_people(read(text, columns=list(PEOPLE)))
    assert_is_people(read(text, header_row=2))


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["Zürich", "Besançon", "Málaga"]),
        ("cp1251", ["Москва", "Казань", "Новгород"]),
        ("cp932", ["東京都", "大阪府", "さいたま"]),
    ],
)
def test_a_guessed_code_page_is_named_and_a_given_one_is_not(read, encoding, towns):
    content = "\n".join(["town,y", *(f"{town},1" for town in towns * 9)]).encode(encoding)
    with pytest.warns(IVDLWarning, match=f"read as {encoding}.*set encoding"):
        assert read(content)["town"].tolist() == towns * 9
    with warnings.catch_warnings(action="error"):
        assert read(content, encoding=encoding)["town"].tolist() == towns * 9


def test_empty_rows_among_the_data_are_counted(read):
    with pytest.warns(IVDLWarning, match="left out: 3"):
        frame = read(CLEAN.replace("-20", "\n,,,\n   \n-20"))
    assert_is_people(frame)
    assert frame.attrs["empty_rows"] == 3


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["1.234", "1.234,5", ",5"], [1234, 1234.5, 0.5]),
        (["1 234,5", "1\u202f000", "1'000"], [1234.5, 1000, 1000]),
        (["$1,200", "-$5", "$-6", "($7)", "8"], [1200, -5, -6, -7, 8]),
        (["12,50 €", "-3 €"], [12.5, -3]),
        (["12%", "-0.5 %", "0"], [0.12, -0.005, 0]),
        (["−1", "(2)", "3-", "+4", "5E-1"], [-1, -2, -3, 4, 0.5]),
        (["1", "", "NA", ".", ".a", "#N/A", "NaN"], [1, *[np.nan] * 6]),
    ],
)
def test_numbers_are_read_as_people_write_them(read_cells, cells, values):
    np.testing.assert_allclose(read_cells(cells), values, rtol=1e-15)


def test_floats_keep_every_digit(read_cells):
    values = np.random.default_rng(0).normal(size=200) * 10.0 ** np.arange(-100, 100)
    np.testing.assert_array_equal(read_cells(map(repr, values.tolist())), values)


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%d%b%Y"],
)
@pytest.mark.parametrize("clock", ["", " %H:%M", " %I:%M:%S %p"])
def test_dates_are_read_in_their_common_spellings(read_cells, spelling, clock):
    moments = pd.to_datetime(["2020-02-01 00:05", "1999-12-31 17:30"])
    found = read_cells([*moments.strftime(spelling + clock), "NA"])
    assert found[:2].tolist() == list(moments if clock else moments.normalize())
    assert pd.isna(found[2])


def test_two_digit_years_that_fit_one_century_draw_a_warning(read_cells):
    with pytest.warns(IVDLWarning, match="1930 to 2029"):
        assert read_cells(["31-Jan-19", "01-Feb-85"]).dt.year.tolist() == [2019, 1985]


@pytest.mark.filterwarnings("ignore:.*two-digit years")
@pytest.mark.parametrize("spelling", ["%m/%d/%y", "%d-%b-%y %H:%M"])
@pytest.mark.parametrize("first", ["1927-12-24", "1905-01-01", "2015-01-01"])
def test_two_digit_years_in_doubt_are_refused(read, tmp_path, spelling, first):
    born = pd.date_range(first, periods=1200, freq="17D").strftime(spelling)
    doubt = "Column 'born': It has two-digit years.* four digits"
    with pytest.raises(InputError, match=doubt):
        read("born,y\n" + ",1\n".join(born) + ",1")
    with pytest.raises(InputError, match=doubt):
        list(read_pieces(tmp_path / "table.csv", rows=300))


def test_two_digit_years_on_both_sides_of_the_turn_are_refused(read_cells):
    with pytest.raises(InputError, match="'31-Jan-20' may be in 2020 or in 1920"):
        read_cells(["31-Jan-20", "01-Feb-35"])


@pytest.mark.parametrize("error", ["#DIV/0!", "#¡REF!", "Err:502"])
@pytest.mark.parametrize("name", ["x", "site"])
def test_error_cells_are_missing_as_in_a_workbook(tmp_path, study, assert_reads_as, name, error):
    gaps = study.index % 40 == 0
    failed = study.assign(**{name: study[name].astype(object).mask(gaps, error)})
    failed.to_csv(tmp_path / "in.csv", index=False)
    with pytest.warns(IVDLWarning, match=f"column '{name}'.* count as missing: 30"):
        assert_reads_as(tmp_path / "in.csv", study.assign(**{name: study[name].mask(gaps)}))


@pytest.mark.filterwarnings("ignore:Error cells")
def test_an_error_cell_that_a_saved_model_knows_as_a_level_stays_one(read_cells):
    assert read_cells(["#N/A", "a"], like={"x": {"kind": "text"}}).tolist() == ["#N/A", "a"]
    like = read_cells(["#N/A", "a"]).attrs["reading"]
    assert read_cells(["#N/A", "a"], like=like).isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("cell", "setting", "meanings"),
    [
        ("1.234", "decimal", {".": 1.234, ",": 1234}),
        ("1,234", "decimal", {".": 1234, ",": 1.234}),
        (
            "01/02/2020",
            "date_order",
            {"dmy": pd.Timestamp(2020, 2, 1), "mdy": pd.Timestamp(2020, 1, 2)},
        ),
    ],
)
def test_a_doubt_names_the_cell_and_the_setting_that_settles_it(
    read_cells, cell, setting, meanings
):
    with pytest.raises(InputError, match=f"Column 'x'.*'{cell}'.*Set {setting}"):
        read_cells([cell])
    for choice, meaning in meanings.items():
        assert read_cells([cell], **{setting: choice})[0] == meaning


def test_other_columns_settle_a_doubtful_mark_unless_the_separator_disagrees(read):
    assert read("x;y\n1.234;0,5\n")["x"][0] == 1234
    assert read('x,y\n"1,234",0.5\n')["x"][0] == 1234
    assert read("x,y\n1.234,5\n")["x"][0] == 1.234
    with pytest.raises(InputError, match="Set decimal"):
        read('x,ticked\n1.234,"1,2"\n')


@pytest.mark.parametrize("row", [0, 2500])
@pytest.mark.parametrize("word", ["refused", "<5", "-", "#####", "0x10"])
def test_a_stray_word_among_numbers_never_makes_a_category(read_cells, word, row):
    cells = [word if place == row else place % 50 for place in range(3000)]
    with pytest.raises(InputError, match=f"'{word}' in data row {row + 1:,} .* missing_values"):
        read_cells(cells)
    assert read_cells(cells, missing_values=[word.upper()]).isna().sum() == 1
    assert read_cells(cells, categorical=["x"])[row] == word


def test_a_word_in_most_rows_does_not_hide_the_numbers(read_cells):
    with pytest.raises(InputError, match="'unknown' in data row 1 is not a number"):
        read_cells(["unknown"] * 3000 + [1, 2, 3])


def test_na_is_namibia_among_words_unless_r_left_it_unquoted(read):
    frame = read("country,answer,x\nNA,NA,NA\nDE,yes,1\nFR,no,2\n")
    assert frame.iloc[0].isna().tolist() == [False, True, True]
    frame = read('"country" "x"\n"1" "NA" 1\n"2" NA 2\n"3" "a \\"b\\"" 3\n')
    assert frame["country"].astype(object).fillna("gap").tolist() == ["NA", "gap", 'a "b"']


def test_missing_codes_hold_for_every_column_or_for_one(read):
    text = "age,school\n99,99.0\n30,12\n"
    assert read(text, missing_values=[99]).iloc[0].isna().tolist() == [True, True]
    assert read(text, missing_values={"School": [99]}).iloc[0].isna().tolist() == [False, True]


def test_identifiers_keep_every_character(read_cells):
    assert read_cells(["007", "NA", "1e5"], verbatim=["x"]).tolist() == ["007", "NA", "1e5"]
    assert read_cells(["007", "7", "7.0"], categorical=["x"]).tolist() == ["007", "7", "7"]
    long = [str(10**19), str(10**19 + 1)]
    assert read_cells(long).tolist() == long


def test_answers_count_as_one_and_zero_where_numbers_are_needed(read_cells):
    for cells in (["Yes", "no", "NA"], ["TRUE", "False", ""]):
        np.testing.assert_array_equal(read_cells(cells, numeric=["x"]), [1, 0, np.nan])


@pytest.mark.parametrize(
    ("training", "later", "expected"),
    [
        (["A1", "B2", "007"], ["007", "010"], ["007", "010"]),
        (["DE", "NA"], ["NA"], ["NA"]),
        (["1.234,5"], ["1.234"], [1234]),
        (["1.234,5"], ["2.5"], [2.5]),
        (["31/01/2020"], ["01/02/2020"], [pd.Timestamp(2020, 2, 1)]),
        (["0", "1"], ["TRUE"], [1]),
    ],
)
def test_a_later_file_is_read_as_the_first_one_was(read_cells, training, later, expected):
    like = read_cells(training).attrs["reading"]
    assert read_cells(later, like=like).tolist() == expected


def test_a_later_file_keeps_the_first_one_s_missing_codes_and_kinds(read_cells):
    like = read_cells(["1", "-99"], missing_values=[-99]).attrs["reading"]
    assert read_cells(["-99"], like=like).isna().all()
    with pytest.raises(InputError, match="'few' in data row 1 is not a number"):
        read_cells(["few", "many"], like=like)


@pytest.mark.parametrize(("training", "later"), [("12", "12%"), ("12%", "12")])
def test_percent_signs_in_only_one_of_two_files_draw_a_warning(read_cells, training, later):
    like = read_cells([training]).attrs["reading"]
    with pytest.warns(IVDLWarning, match="percent signs in only one"):
        read_cells([later], like=like)
    with warnings.catch_warnings(action="error"):
        read_cells([training], like=like)


REFUSED = {
    "Line 3 has 2 cells where the header has 4": CLEAN.replace("45,São Paulo,", ""),
    "Line 5 has 3 cells .* cut short": CLEAN[:-6],
    "Line 4 opens a quote that is not closed": CLEAN.replace(",,Z", ',,"Z'),
    "Line 2 is not valid utf-8 text. Set encoding": CLEAN.encode().replace(b"\xc3\xbc", b"\xfc", 1),
    "'Total', is a summary": "who,x\na,1\nb,2\nTotal,3\n",
    "name the columns holds numbers.* header_row": "1,2.5\n3,4\n",
    "2 columns are named 'x'": "x,x\n1,2\n",
    "different units: % and none": "x,y\n5%,1\n5,1\n",
    r"different units: \$ and €": "x,y\n$5,1\n€5,1\n",
    "'31/02/2020' in data row 1 is not a date": "x,y\n31/02/2020,1\n13/01/2020,1\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_broken_file_is_refused_with_the_place_and_the_cause(read, cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSED[cause])


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"seperator": ";"}, "Did you mean 'separator'"),
        ({"separator": ";;"}, "one character"),
        ({"decimal": ";"}, "decimal must be"),
        ({"encoding": "klingon"}, "not a known one"),
        ({"header_row": 9}, "nothing from header_row on"),
        ({"date_order": "ydm"}, "choose from dmy"),
    ],
)
def test_a_wrong_setting_is_refused(read, keywords, cause):
    with pytest.raises(InputError, match=cause):
        read(CLEAN, **keywords)


def from_excel(blocks, tail=0):
    """Sixteen rows to a block, of which ``blocks`` says how many of the last cells are left out."""
    cut = [*np.repeat(blocks, 16), *[blocks[-1]] * tail]
    rows = [[str(row), '"a,\nb"', "2", "3", "4"][: 5 - short] for row, short in enumerate(cut)]
    return "".join(",".join(cells) + "\n" for cells in [list("vwxyz"), *rows]), np.array(cut)


@pytest.mark.parametrize("blocks", [[0, 1, 0], [0, 1, 2, 3, 1], [0, *[1] * 200]], ids=len)
def test_the_last_cells_that_excel_left_out_of_whole_blocks_are_blank(read, blocks, monkeypatch):
    monkeypatch.setattr("ivdl_torch.files.decoding.BLOCK", 100)  # Runs of rows then cross blocks.
    text, cut = from_excel(blocks, tail=3)
    with pytest.warns(IVDLWarning, match=f"count as blank: {np.count_nonzero(cut):,} rows"):
        table = read(text)
    assert table["v"].tolist() == list(range(len(cut)))
    assert table[["x", "y", "z"]].isna().sum(axis=1).tolist() == cut.tolist()


@pytest.mark.parametrize("blocks", [[0, 1, 0], [0, 0, 1]])
def test_such_a_file_is_still_refused_if_its_last_line_is_cut_short(read, blocks):
    with pytest.raises(InputError, match=r"Line 96 has . cells .* cut short"):
        read(from_excel(blocks)[0][:-3])


def test_lines_of_notes_under_the_rows_are_no_such_block(read):
    with pytest.raises(InputError, match="Line 6 has 2 cells"):
        read(CLEAN + "Source: a survey, 2020\nNote: rounded, and weighted\n")


@pytest.mark.parametrize("cell", ["2020-01-01 05:30:00 UTC", "2020-01-01 06:30:00.000 GMT+01:00"])
def test_a_time_that_names_utc_is_a_time(read_cells, cell):
    assert read_cells([cell]).iloc[0] == pd.Timestamp("2020-01-01 05:30")
    assert as_days(pd.Series([cell]), "") == pytest.approx(18262 + 5.5 / 24, abs=1e-9)


def test_a_bare_nan_among_text_in_json_lines_is_missing(tmp_path):
    (path := tmp_path / "rows.jsonl").write_text('{"a": "x"}\n{"a": NaN}\n{"a": "y"}\n')
    assert list(read_table(path)["a"].cat.categories) == ["x", "y"]


def test_two_rows_that_lack_a_middle_cell_are_no_such_block(read):
    with pytest.raises(InputError, match="Line 3 has 3 cells"):
        read(CLEAN.replace("45,", "").replace("1000000,,", "1000000,"))


def test_decimal_commas_do_not_hide_the_separator_of_mostly_short_rows(read):
    with pytest.warns(IVDLWarning, match="lack their last cells"):
        table = read("a;b;c\n" + "1,5;2,5;3\n" * 15 + "1,5;2,5\n" * 32)
    assert table.sum().tolist() == [70.5, 117.5, 45]


def test_a_few_wide_lines_above_a_table_do_not_set_its_width(read):
    table = read("a,b,c,d,e\n" * 3 + "\nwage,age,took\n" + "1,2,3\n" * 20, columns=["wage", "age"])
    assert table.shape == (20, 2)
