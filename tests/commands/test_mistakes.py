"""One run tells of every mistake that can be known before training, and of no other."""

import pytest
from command_runs import QUICK, names_in, people, refusal, run_train, write_study

FRAME = people(200).assign(trained=lambda rows: rows.trained.map({0: "waited", 1: "course"}))
NAMED = QUICK | {"treated_value": "course"}


def told(config, capsys, *options):
    assert run_train(config, *options) == 2
    lines = capsys.readouterr().err.splitlines()
    assert all(line.startswith("error: ") for line in lines)
    return lines


def assert_one_each(lines, *parts):
    assert [sum(part in line for line in lines) for part in parts] == [1] * len(parts), lines
    assert len(lines) == len(parts), lines


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("name", ["study.csv", "study.parquet"])
def test_two_misspelt_columns_and_an_unnamed_treated_value(tmp_path, capsys, name, stream):
    roles = {"outcome": "wge", "covariates": ["agee", "skill"], "stream": stream}
    lines = told(write_study(tmp_path, FRAME, name, **roles), capsys)
    assert_one_each(lines, "Did you mean 'wage'", "Did you mean 'age'", "Which one means treated")
    assert names_in(tmp_path) == {name, "study.yaml"}


def test_mistakes_in_keys_settings_columns_and_the_output_come_together(tmp_path, capsys):
    model = {"method": "rdl3", "network": {"widht": 8, "depth": 0}}
    data = {"covariates": ["offer", "skil"], "clutser": "regoin"}
    config = write_study(tmp_path, FRAME, model=model, trainer={"devcies": 1}, **data)
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "notes.txt").touch()
    settings = "'rdl3'", "'widht'", "network.depth", "trainer.devcies", "data.clutser"
    columns = "only one role", "'skil'", "'regoin'", "Which one means treated"
    assert_one_each(told(config, capsys), *settings, *columns, "is not a run")


def test_faults_in_the_cells_of_several_columns_come_together(tmp_path, capsys):
    frame = FRAME.assign(size=-1.0, offer=FRAME.offer.mask(FRAME.index == 3, 9))
    frame["trained"] = frame.trained.mask(frame.index == 5)
    lines = told(
        write_study(tmp_path, frame, outcome="region", covariates=[], weight="size"), capsys
    )
    parts = "'region'", "Set drop_missing to", "is negative", "must have two values", "Which one"
    assert_one_each(lines, *parts)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("outcome:", "outcom:"),
        ("path:", "pth:"),
        ("data:", "dta:"),
        ("treated_value:", "treated_valeu:"),
        ("missing_values:", "missing_value:"),
        ("separator: ','", "separator: comma"),
        ("separator: ','", "header_row: 2"),
        ("drop_missing: true", "drop_missing: maybe"),
        ("folds: 2", "treatment_type: multi"),
        ("region: FR", "regon: FR"),
        ("region: FR", "region: France"),
        ("treatment: trained", "treatment: traind"),
        ("  instrument: offer\n", ""),
    ],
)
def test_one_mistake_draws_no_complaints_that_only_follow_from_it(tmp_path, capsys, right, wrong):
    frame = FRAME.assign(offer=FRAME.offer.where(FRAME.region == "FR", 2).mask(FRAME.age > 0.9, 9))
    data = {"keep_rows": {"region": "FR"}, "missing_values": [9], "separator": ","}
    config = write_study(
        tmp_path, frame, model=NAMED, drop_missing=True, covariates=["age"], **data
    )
    config.write_text(config.read_text().replace(right, wrong))
    refusal(run_train(config), capsys)


def test_printing_a_config_tells_of_its_own_mistakes_and_reads_no_table(tmp_path, capsys):
    config = write_study(tmp_path, FRAME, model={"folds": 1, "final": "tree"}, outcome="wge")
    assert_one_each(told(config, capsys, "--print_config"), "model.folds", "model.final")


def test_a_missing_file_is_told_once(tmp_path, capsys):
    config = write_study(tmp_path, FRAME, path="other.csv")
    assert_one_each(told(config, capsys), "no such file")
    assert_one_each(told(config, capsys, "--model.folds=1"), "model.folds", "There is no file")
