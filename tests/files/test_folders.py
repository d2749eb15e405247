"""A folder of parts is one table, with every row once."""

import bz2
import gzip
import json
import warnings
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from ivdl_torch import InputError, IVDLWarning, read_table
from ivdl_torch.files.folders import table_files
from ivdl_torch.files.reading import read_pieces

WRITERS = {
    ".parquet": lambda frame, path: frame.to_parquet(path, index=False),
    ".parquet.gz": lambda frame, path: path.write_bytes(gzip.compress(frame.to_parquet())),
    ".feather": lambda frame, path: frame.reset_index(drop=True).to_feather(path),
    **dict.fromkeys([".csv", ".csv.gz", ""], lambda frame, path: frame.to_csv(path, index=False)),
    ".json.gz": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}


def write(frame, folder, name, suffix=".parquet"):
    folder.mkdir(parents=True, exist_ok=True)
    WRITERS[suffix](frame, folder / f"{name}{suffix}")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", WRITERS)
def test_parts_are_read_in_their_order(tmp_path, study, assert_reads_as, suffix):
    for number in range(3):
        part = study[400 * number : 400 * (number + 1)]
        write(part.iloc[:, :: -1 if number % 2 else 1], tmp_path, f"part-{number + 9}", suffix)
    write(study[:0], tmp_path, "part-0", suffix)
    write(study, tmp_path / "_temporary", "part-0", suffix)
    for name in ("_SUCCESS", ".part-1.csv.crc", "README.txt", "manifest.json", "plot.png"):
        (tmp_path / name).write_text("" if name == "_SUCCESS" else "notes")
    assert_reads_as(tmp_path, study, streams=suffix != ".feather")


@pytest.mark.parametrize("key", ["site", "_site"])
@pytest.mark.parametrize("suffix", [".parquet", ".csv.gz", ".json.gz"])
def test_partitions_are_a_column_in_every_format(tmp_path, study, assert_reads_as, suffix, key):
    study = study.rename(columns={"site": key}).sort_values([key, "z", "id"])
    for (site, z), part in study.groupby([key, "z"]):
        write(part.drop(columns=[key, "z"]), tmp_path / f"{key}={site}/z={z}", "part-0", suffix)
    assert_reads_as(tmp_path, study)
    assert_reads_as(tmp_path, study[["z"]])


def test_text_parts_may_be_empty_and_count_their_empty_rows(tmp_path):
    for number, text in enumerate(["", "x,y\n1,2\n,\n3,4\n", "\n", "y;x\n6;5\n;\n8;7\n", "x,y\n"]):
        (tmp_path / f"part-{number}.csv").write_text(text)
    (tmp_path / "part-9.csv.gz").write_bytes(gzip.compress(b""))
    with pytest.warns(IVDLWarning, match="left out: 2"):
        assert read_table(tmp_path)["x"].tolist() == [1, 3, 5, 7]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (b"x,other\n3,4\n", "part-1.csv: There is no column 'y'"),
        (b"3,north\n4,south\n", "part-1.csv: .* Every part needs a header"),
        (gzip.compress(b"x,y\n3,4\n", mtime=0)[:-9], "part-1.csv: It is damaged or cut short"),
        (b'{"x": 3, "y": 4}', "different formats"),
    ],
)
def test_a_part_that_does_not_fit_is_named(tmp_path, second, cause):
    (tmp_path / "part-0.csv").write_text("x,y\n1,2\n")
    (tmp_path / "part-1.csv").write_bytes(second)
    with pytest.raises(InputError, match=cause):
        read_table(tmp_path)


def test_a_table_in_another_format_is_not_left_out_in_silence(tmp_path, study):
    write(study[:700], tmp_path, "part-0")
    write(study[700:], tmp_path, "part-1", ".csv")
    with pytest.warns(IVDLWarning, match=r"left out.* part-1\.csv"):
        assert len(read_table(tmp_path)) == 700


@pytest.fixture
def linked(tmp_path, study):
    """A table whose second year is a link."""
    write(study[:700], tmp_path / "table" / "year=2020", "part-0")
    write(study[700:], tmp_path / "elsewhere", "part-0")
    (tmp_path / "table" / "year=2021").symlink_to(tmp_path / "elsewhere")
    return tmp_path / "table"


def test_a_linked_partition_is_read_and_watched(linked, study, assert_reads_as):
    assert_reads_as(linked, study.assign(year=[2020] * 700 + [2021] * 500))
    files = [linked / f"year={year}" / "part-0.parquet" for year in (2020, 2021)]
    assert table_files(linked) == files
    assert table_files(files[0]) == files[:1]


@pytest.mark.parametrize(
    ("link", "target"),
    [
        ("year=2020/loop", ".."),
        ("year=2021/loop", "../table"),
        ("year=2020/self", "."),
        ("up", ".."),
        ("latest", "year=2021"),
        ("first", "year=2020"),
        ("year=2020/a.parquet", "part-0.parquet"),
    ],
)
def test_loops_and_shortcuts_add_no_rows(linked, study, assert_reads_as, link, target):
    write(study, linked.parent, "beside")
    (linked / link).symlink_to(target)
    assert_reads_as(linked, study)


@pytest.mark.parametrize(
    ("target", "cause"),
    [("gone", "leads nowhere"), ("year=2022", "leads nowhere"), ("year=2020", "the same rows")],
)
def test_a_link_that_leaves_a_doubt_is_refused(linked, target, cause):
    (linked / "year=2022").symlink_to(target)
    with pytest.raises(InputError, match=f"year=2022.* {cause}"):
        read_table(linked)
    assert table_files(linked) == []


@pytest.mark.parametrize(
    ("kind", "log"),
    [
        ("Iceberg", "metadata/00001-a.metadata.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
        ("Paimon", "snapshot/snapshot-1"),
    ],
)
def test_a_table_whose_log_is_not_read_is_refused(tmp_path, study, kind, log):
    table = tmp_path / "table"
    write(study, table / "data" / "year=2020", "part-0")
    (table / log).parent.mkdir()
    (table / log).touch()
    for path in (tmp_path, table, table / "data", table / "data" / "year=2020"):
        with pytest.raises(InputError, match=f"in the {kind} format.* Export it"):
            read_table(path)


def test_a_spark_stream_is_read_unless_it_holds_a_part_that_its_log_lacks(tmp_path, study):
    write(study, tmp_path, "part-0-a")
    (tmp_path / "_spark_metadata").mkdir()
    (tmp_path / "_spark_metadata" / "0").write_text('v1\n{"path":"s3://b/part-0-a.parquet"}')
    assert len(read_table(tmp_path)) == len(study)
    write(study, tmp_path, "part-0-b")
    with pytest.raises(InputError, match=r"part-0-b\.parquet, which the log of its Spark stream"):
        read_table(tmp_path)


def test_parts_that_databricks_has_overwritten_are_refused(tmp_path, study):
    write(study, tmp_path, "new")
    (tmp_path / "_committed_2").write_text('{"added":["new.parquet"],"removed":["old.parquet"]}')
    assert len(read_table(tmp_path)) == 1200
    write(study, tmp_path, "old")
    with pytest.raises(InputError, match=r"old\.parquet, which _committed_2 lists as removed"):
        read_table(tmp_path)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_part_beside_its_compressed_copy_counts_once(tmp_path, study, suffix):
    for ending in (suffix, f"{suffix}.gz"):
        write(study, tmp_path, "part-0", ending)
    with pytest.warns(IVDLWarning, match=f"packed copies of its parts: part-0{suffix}.gz"):
        assert len(read_table(tmp_path)) == 1200


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_partition_has_a_decimal_point_whatever_its_text_has(tmp_path, decimal):
    (tmp_path / "dose=1.125").mkdir()
    (tmp_path / "dose=1.125" / "part-0.csv").write_text("x;y\n1,5;2\n")
    assert read_table(tmp_path, decimal=decimal).to_numpy().tolist() == [[1.5, 2, 1.125]]


def test_feather_parts_may_store_a_column_in_different_ways(tmp_path):
    first = {"site": pa.array(["07"]).dictionary_encode(), "day": [date(9999, 12, 31)]}
    second = {
        "site": pa.array(["8"], pa.string_view()),
        "day": pa.array([0], pa.timestamp("ns", "UTC")),
    }
    for number, columns in enumerate([first, second]):
        feather.write_feather(pa.table(columns), tmp_path / f"part-{number}.feather")
    assert read_table(tmp_path).to_dict("list") == {
        "site": ["07", "8"],
        "day": [datetime(9999, 12, 31), datetime(1970, 1, 1)],
    }


def test_spark_s_backslashes_escape_quotes_and_others_are_text(tmp_path):
    (tmp_path / "part-0.csv").write_text('x,note\n1,"say \\"hi, you\\""\n')
    (tmp_path / "part-1.csv").write_text('x,note\n2,"C:\\"\n3,"a\\""b"\n4,a\\"b\n')
    assert read_table(tmp_path)["note"].tolist() == ['say "hi, you"', "C:\\", 'a\\"b', 'a\\"b']


def test_an_unknown_user_s_home_is_no_such_file():
    with pytest.raises(InputError, match="no such file"):
        read_table("~no-such-user/parts")


def write_columns(folder, suffix, *columns):
    for number, cells in enumerate(columns):
        save = parquet.write_table if suffix == ".parquet" else feather.write_feather
        save(pa.table({"x": cells}), folder / f"part-{number}{suffix}")


@pytest.mark.parametrize("suffix", [".parquet", ".feather"])
@pytest.mark.parametrize("gaps", [0, 2])
def test_a_part_without_values_may_have_any_type(tmp_path, suffix, gaps):
    write_columns(tmp_path, suffix, pa.nulls(gaps, pa.float64()), ["a", "b"], pa.nulls(1, "bool"))
    cells = read_table(tmp_path)["x"]
    assert (cells.dropna().tolist(), len(cells)) == (["a", "b"], gaps + 3)


@pytest.mark.parametrize("suffix", [".parquet", ".feather"])
def test_parts_with_values_of_unlike_types_are_refused(tmp_path, suffix):
    write_columns(tmp_path, suffix, [None, 1.5], ["a", "b"])
    with pytest.raises(InputError, match=r"Column 'x'.* between parts, as double and string"):
        read_table(tmp_path)


@pytest.mark.parametrize("suffix", [".parquet", ".feather"])
def test_decimals_keep_their_digits_beside_parts_of_other_numbers(tmp_path, suffix):
    decimals = [Decimal("123456789.35"), Decimal("0.35")]
    for other in (pa.array([2], pa.float32()), pa.array([2], pa.int64())):
        write_columns(tmp_path, suffix, decimals, other)
        assert read_table(tmp_path)["x"].tolist() == [123456789.35, 0.35, 2]
    write_columns(tmp_path, suffix, [Decimal(10**18 + 1)], [1.0])
    with pytest.raises(InputError, match="too long for the floats"):
        read_table(tmp_path)


def test_a_category_in_delta_encoding_joins_plain_text(tmp_path):
    write_columns(tmp_path, ".parquet", ["a"])
    coding = {"use_dictionary": False, "column_encoding": {"x": "DELTA_BYTE_ARRAY"}}
    table = pa.table({"x": pa.array(["b"]).dictionary_encode()})
    parquet.write_table(table, tmp_path / "part-1.parquet", **coding)
    assert read_table(tmp_path)["x"].tolist() == ["a", "b"]


@pytest.mark.parametrize("mark", ",;")
@pytest.mark.parametrize("first", ["1.5", '"1,200.50"'])
def test_one_part_s_decimal_mark_does_not_make_thousands_in_another(tmp_path, first, mark):
    (tmp_path / "part-0.csv").write_text(f"x{mark}code\n{first}{mark}1.5\n")
    (tmp_path / "part-1.csv").write_text("x;code\n1,125;1,200\n2,250;3\n")
    for read in (read_table, lambda path: list(read_pieces(path, rows=1))):
        with pytest.raises(InputError, match=r"'x': In '1,125', in the part part-1\.csv"):
            read(tmp_path)
    assert len(read_table(tmp_path, columns=["code"], categorical=["code"])) == 3
    assert read_table(tmp_path, decimal=".")["x"].tolist()[1:] == [1125, 2250]
    (tmp_path / "part-1.csv").write_text("x;code\n1,125;1\n2.25;3\n")
    assert read_table(tmp_path)["x"].tolist()[1:] == [1125, 2.25]


def test_no_packed_part_is_lost_in_silence(tmp_path, study):
    for name in ("north.zip", "south.gz", "week3.zip"):
        study[:10].to_csv(tmp_path / name, index=False)
    (tmp_path / "week3").touch()  # as a failed unpacking leaves
    with warnings.catch_warnings(action="ignore"):
        assert len(read_table(tmp_path)) == 30
    study[:5].to_csv(tmp_path / "east.csv", index=False)
    with pytest.warns(IVDLWarning, match="left out.*north.zip, south.gz, week3.zip"):
        assert len(read_table(tmp_path)) == 5


@pytest.mark.parametrize(("stored", "other"), [(1, 2), (2.5, 1.125), ("b", "c"), (False, True)])
def test_a_folder_gives_its_key_to_the_json_lines_that_lack_it(tmp_path, stored, other):
    for key, lines in {stored: [{"x": 5, "wave": stored}, {"x": 6}], other: [{"x": 7}]}.items():
        (folder := tmp_path / f"wave={'0' * (type(key) is int)}{key}").mkdir()
        (folder / "part-0.jsonl").write_text("\n".join(map(json.dumps, lines)))
    table = read_table(tmp_path, decimal=",").sort_values("x")
    assert table["wave"].tolist() == [stored, stored, other]
    assert read_table(tmp_path, categorical=["wave"])["wave"].nunique() == 2


def test_two_packings_of_a_part_count_once(tmp_path):
    (tmp_path / "part-0.csv.gz").write_bytes(gzip.compress(b"x,y\n1,2\n"))
    (tmp_path / "part-0.csv.bz2").write_bytes(bz2.compress(b"x,y\n1,2\n"))
    with pytest.warns(IVDLWarning, match="packed copies"):
        assert len(read_table(tmp_path)) == 1


def test_a_backslash_before_a_closing_quote_stays_one(tmp_path):
    (tmp_path / "own.csv").write_text('note^x\n"C:\\"^1\n"b"^2\n')
    assert read_table(tmp_path / "own.csv", separator="^")["note"].tolist() == ["C:\\", "b"]
    (tmp_path / "r.txt").write_text('"note" "x"\n"1" "a\\\\"b" 1\n"2" "c" 2\n"3" "d" 3\n')
    assert read_table(tmp_path / "r.txt")["note"].tolist() == ['a\\"b', "c", "d"]
    (tmp_path / "spark.csv").write_text('x,note\n1,"say \\"hi\\""\n2,"a, C:\\\\"\n')
    assert read_table(tmp_path / "spark.csv")["note"].tolist() == ['say "hi"', "a, C:\\\\"]


def test_a_fault_of_the_system_is_not_called_damage(tmp_path):
    with pytest.raises(InputError, match=r"File name too long\.$"):
        read_table(tmp_path / ("x" * 300))
