"""Real studies, each as its source holds it, give their published linear estimates."""

from pathlib import Path

import numpy as np
import pytest

from ivdl_torch import read_table

FOLDER = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="The real studies are not at hand.")


def two_stage(frame, instrument, treatment, outcome, covariates=()):
    def design(first):
        return frame[[first, *covariates]].assign(constant=1).to_numpy(dtype=float)

    exogenous = design(instrument).T
    return np.linalg.solve(exogenous @ design(treatment), exogenous @ frame[outcome].to_numpy())[0]


def test_the_census_extract_is_a_compressed_csv_from_r():
    frame = read_table(FOLDER / "angrist_evans_1980.csv.xz")
    frame = frame.rename(columns=lambda name: name.removeprefix("twoa."))
    assert (len(frame), frame["incomed"].isna().sum()) == (396_192, 61_657)
    frame["third"] = frame["kidcount"] > 2
    effect = two_stage(frame, "samesex", "third", "workedm", ["agem", "agefstm", "educm", "hispm"])
    assert effect == pytest.approx(-0.112, abs=5e-4)


def test_the_savings_survey_is_a_stata_file():
    frame = read_table(FOLDER / "sipp1991.dta")
    assert len(frame) == 9915
    assert two_stage(frame, "e401", "p401", "net_tfa") == pytest.approx(27_763, abs=0.5)


def test_the_training_experiment_is_a_workbook():
    frame = read_table(FOLDER / "jtpa.xlsx")
    assert len(frame) == 9872
    covariates = frame.loc[:, "male":].columns
    effect = two_stage(frame, "offered_training", "received_training", "income", covariates)
    assert effect == pytest.approx(1716, abs=0.5)


def test_the_vitamin_trial_has_row_names_without_a_header_cell():
    frame = read_table(FOLDER / "vitamin_a.txt")
    assert frame.shape == (23_682, 3)
    effect = two_stage(frame, "vitaminA_assigned", "vitaminA_received", "survived")
    assert effect == pytest.approx(0.00323, abs=5e-6)
