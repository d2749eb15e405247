from pathlib import Path

import pytest
from public_surface import surface

# What `surface` gave on each release. These files are never edited.
RELEASES = sorted(Path(__file__).parent.glob("surface_*.txt"))
# Defaults that now adapt to the data. Giving the old value still works.
ADAPTED = {
    "IVDL(repeats = 1) by name": "IVDL(repeats = None) by name",
    "Network(depth = 2) at 1": "Network(depth = None) at 1",
}
# These are still needed, but leaving them out is now an error that says why a search did so.
ADAPTED |= {
    "IVDL.score needs 5": "IVDL.score needs 3",
    "IVDL.score(treatment) by name": "IVDL.score(treatment = None) by name",
    "IVDL.score(instrument) by name": "IVDL.score(instrument = None) by name",
}
# A running variable and its cutoff can take the instrument's place.
ADAPTED |= {
    "IVDL.fit needs 5": "IVDL.fit needs 4",
    "IVDL.fit(instrument) by name": "IVDL.fit(instrument = None) by name",
}


@pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")
def test_every_released_name_argument_flag_key_and_field_is_still_there(tmp_path):
    released = {line for path in RELEASES for line in path.read_text("utf-8").splitlines()}
    assert "IVDL.fit(treatment) by name" in released
    assert sorted({ADAPTED.get(line, line) for line in released} - surface(tmp_path)) == []
