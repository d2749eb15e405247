"""One study, and a check that a file reads as that study's clean CSV does."""

import numpy as np
import pandas as pd
import pytest

from ivdl_torch import read_table
from ivdl_torch.files.reading import read_pieces


@pytest.fixture
def study():
    """1,200 rows in which the effect of a on y is 2."""
    generator, rows = np.random.default_rng(0), 1200
    x, hidden = generator.normal(size=rows).round(6), generator.uniform(size=rows)
    z = generator.integers(2, size=rows)
    a = (hidden < 0.15 + 0.7 * z).astype(int)
    y = (2 * a + x + hidden + 0.3 * generator.normal(size=rows)).round(6)
    site = generator.choice(["north", "south"], rows)
    return pd.DataFrame({"id": np.arange(rows), "x": x, "site": site, "y": y, "a": a, "z": z})


@pytest.fixture
def assert_reads_as(tmp_path_factory):
    def assert_reads_as(path, frame, streams=True, **keywords):
        clean = tmp_path_factory.mktemp("clean") / "clean.csv"
        frame.to_csv(clean, index=False)
        expected = read_table(clean)
        found = read_table(path, columns=list(frame), **keywords)
        pd.testing.assert_frame_equal(found, expected, check_categorical=False, check_exact=True)
        if streams:
            pieces = read_pieces(path, columns=list(frame), rows=len(frame) // 3 + 1, **keywords)
            assert cells(pd.concat(pieces)) == cells(expected)

    def cells(frame):
        return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()

    return assert_reads_as
