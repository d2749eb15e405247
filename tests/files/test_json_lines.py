"""JSON Lines read as the same table in a CSV does."""

import json

import pandas as pd
import pytest

from ivdl_torch import InputError, read_table
from ivdl_torch.files import decoding


def write(folder, records):
    (folder / "in.jsonl").write_text("\n".join(map(json.dumps, records)))
    return folder / "in.jsonl"


@pytest.mark.parametrize("name", ["in.jsonl", "in.ndjson.gz", "in.json.xz", "in.zip", "in.txt"])
def test_json_lines_are_read(tmp_path, study, assert_reads_as, name):
    study.to_json(tmp_path / name, orient="records", lines=True)
    assert_reads_as(tmp_path / name, study)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_may_have_saved_them(tmp_path, study, assert_reads_as, encoding):
    text = study.to_json(orient="records", lines=True).replace("\n", "\r\n\r\n")
    (tmp_path / "in").write_bytes(text.encode(encoding))
    assert_reads_as(tmp_path / "in", study)


def test_keys_and_types_may_first_appear_late(tmp_path, monkeypatch, assert_reads_as):
    monkeypatch.setattr(decoding, "BLOCK", 16)
    early = {"x": 1, "quoted": 1.234, "gap": None, "day": "2020-01-31", "took": True}
    late = {"new": "a\u2028b", "x": 0.5, "quoted": "7.5", "gap": 3, "took": False}
    records = [early] * 8 + [late]
    assert_reads_as(write(tmp_path, records), pd.DataFrame(records))


@pytest.mark.parametrize("last", [2**53 + 1, 2**63 + 1, 10**30 + 1, "A7", 0.5])
def test_long_ids_keep_every_digit(tmp_path, last):
    ids = [10**18 + 1, 10**18 + 2, last]
    path = write(tmp_path, [{"id": one} for one in ids] + [{}])
    for role in ("verbatim", "categorical"):
        assert list(map(str, read_table(path, **{role: ["id"]})["id"][:3])) == list(map(str, ids))


def test_a_number_has_a_point_whatever_mark_the_text_has(tmp_path):
    path = write(tmp_path, [{"x": 1.234, "y": 1.234}, {"x": 2, "y": "0,5"}])
    assert read_table(path, decimal=",").to_dict("list") == {"x": [1.234, 2], "y": [1.234, 0.5]}


def test_nested_values_matter_only_if_they_are_wanted(tmp_path):
    path = write(tmp_path, [{"x": 1, "tags": "a"}, {"x": 2, "tags": ["a", "b"]}])
    assert read_table(path, columns=["x"])["x"].tolist() == [1, 2]
    with pytest.raises(InputError, match="'tags': Its cells hold several values"):
        read_table(path)


@pytest.mark.parametrize(
    ("text", "line"), [('{"x": 1}\n\n{"x": ', 3), ('[{"x": 1}]', 1), ('{\n"x": 1\n}', 1)]
)
def test_a_line_that_is_no_object_is_named(tmp_path, text, line):
    (tmp_path / "in.json").write_text(text)
    with pytest.raises(InputError, match=f"Line {line} is not one whole JSON object"):
        read_table(tmp_path / "in.json")


def test_half_an_emoji_is_no_damage(tmp_path):
    path = write(tmp_path, [{"x": "cut \ud83d"}, {"x": "é"}, {"x": ""}, {}])
    assert read_table(path)["x"].dropna().tolist() == ["cut \\ud83d", "é"]
