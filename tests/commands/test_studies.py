"""Real studies, from their files as published, against estimates made with other software."""

import pytest
import yaml
from command_runs import PROJECT, RUN_FILES, effects_of, names_in, run_train, summary_of

DATA = PROJECT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="The real studies' files are absent.")


def assert_agrees(run, n_rows, late, stderr, within):
    summary = summary_of(run)
    assert summary["n_rows"] == n_rows
    assert summary["late"]["value"] == pytest.approx(late, abs=within)
    assert summary["late"]["stderr"] == pytest.approx(stderr, rel=0.2)


@pytest.mark.slow
def test_the_401k_config_agrees_with_doubleml_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_train(PROJECT / "configs" / "401k.yaml") == 0
    assert names_in(tmp_path / "runs" / "401k") == RUN_FILES
    assert_agrees(tmp_path / "runs" / "401k", 9275, 12.38, 1.87, within=1.5)


@needs_data
@pytest.mark.slow
def test_the_census_config_agrees_with_two_stage_least_squares(tmp_path):
    assert run_train(PROJECT / "configs" / "angrist_evans.yaml", "--output", tmp_path) == 0
    assert_agrees(tmp_path, 396_192, -0.112, 0.025, within=0.02)
    effects = effects_of(tmp_path)["effect"]
    assert effects.between(-1, 1).all()
    assert effects.std() < 0.15


def run_study(folder, source, roles, covariates=""):
    data = dict(zip(("instrument", "treatment", "outcome"), roles.split(), strict=True))
    data |= source | {"covariates": covariates.split()}
    (config := folder / "study.yaml").write_text(yaml.safe_dump({"data": data}))
    assert run_train(config, "--output", folder / "run") == 0
    return folder / "run"


@needs_data
@pytest.mark.slow
def test_a_stata_file_agrees_with_doubleml(tmp_path):
    covariates = "age inc educ fsize marr twoearn db pira hown"
    run = run_study(tmp_path, {"path": str(DATA / "sipp1991.dta")}, "e401 p401 net_tfa", covariates)
    assert_agrees(run, 9915, 11_521, 1637, within=1300)


@pytest.mark.slow
@needs_data
def test_a_workbook_agrees_with_two_stage_least_squares(tmp_path):
    covariates = "male hsorged black hispanic married wkless13 afdc"
    covariates += " age2225 age2629 age3035 age3644 age4554"
    roles = "offered_training received_training income"
    run = run_study(tmp_path, {"path": str(DATA / "jtpa.xlsx")}, roles, covariates)
    assert_agrees(run, 9872, 1716, 519, within=250)


@needs_data
def test_a_table_written_by_r_gives_the_wald_estimate(tmp_path):
    roles = "vitaminA_assigned vitaminA_received survived"
    run = run_study(tmp_path, {"path": str(DATA / "vitamin_a.txt")}, roles)
    assert_agrees(run, 23_682, 0.00323, 0.00116, within=0.00002)
    assert effects_of(run)["effect"].to_numpy() == pytest.approx(0.00323, abs=0.00002)


def test_the_built_in_mothers_give_the_wald_estimate(tmp_path):
    run = run_study(tmp_path, {"dataset": "labsup"}, "samesex morekids worked")
    assert_agrees(run, 31_857, -0.221, 0.100, within=0.002)
