import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

from ivdl_torch.rows import Column
from ivdl_torch.rows.columns import Finished, Separated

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
    assert set(get_args(Column)) == {*Finished.__annotations__, *Separated.__annotations__}


@pytest.mark.slow
def test_mypy_finds_a_column_that_is_misspelt_read_too_early_or_never_stored():
    root = Path(__file__).parents[2]
    settings = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
    command = [sys.executable, "-m", "mypy", *settings, "-c", MISTAKES]
    found = subprocess.run(command, cwd=root, capture_output=True, text=True).stdout.splitlines()
    assert {line.split(":")[1] for line in found if ": error:" in line} == {"8", "9", "10", "11"}
