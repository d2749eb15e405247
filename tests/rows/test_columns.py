import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

from ivdl_torch.rows import Column
from ivdl_torch.rows.columns import Finished, Untangled
from ivdl_torch.stages.compliance import derive
from ivdl_torch.stages.sequence import columns_added_by

MISTAKES = """
from ivdl_torch.rows import Rows
from ivdl_torch.rows.columns import CrossFitted, Derived


def stage(rows: Rows[CrossFitted]) -> Rows[Derived]:
    rows.mean(lambda block: block["propensity"])
    rows.mean(lambda block: block["propensty"])
    rows.mean(lambda block: block["compliance"])
    rows.store(lambda block: {"complience": block["uptake_1"]})
    return rows
"""


def test_the_names_that_may_be_written_are_those_that_may_be_read():
    assert set(get_args(Column)) == {*Finished.__annotations__, *Untangled.__annotations__}


def test_a_stage_keeps_the_columns_that_its_signature_adds():
    assert columns_added_by(derive) == ["compliance", "fold", "mean_outcome", "raw_compliance"]


@pytest.mark.slow
def test_mypy_finds_a_column_that_is_misspelt_read_too_early_or_never_stored():
    root = Path(__file__).parents[2]
    settings = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
    command = [sys.executable, "-m", "mypy", *settings, "-c", MISTAKES]
    found = subprocess.run(command, cwd=root, capture_output=True, text=True).stdout.splitlines()
    assert {line.split(":")[1] for line in found if ": error:" in line} == {"8", "9", "10", "11"}
