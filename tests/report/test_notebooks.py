"""Every notebook runs from top to bottom, with its ``parameters`` cell set to a small size."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"
NOTEBOOKS = sorted(path.stem for path in (ROOT / "notebooks").glob("*.ipynb"))
SMALL = {
    "1_first_analysis": "ROWS = 2000",
    "2_census_study": "SHARE = 0.3",
    "3_simulations": "REPETITIONS = 1",
    "4_research_parts": "ROWS, STEPS = 4000, 60",
    "5_years_of_school": "REPEATS = 1",
    "6_your_own_networks": "ROWS, STEPS = 2000, 30",
}


def read(name):
    return nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)


def run(name, parameters, folder):
    """The outputs of each cell of code."""
    notebook = read(name)
    (cell,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    cell.source += f"\n{parameters}"
    NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    return [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]


def has_picture(outputs):
    return any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_stored_as_run_from_top_to_bottom(name):
    notebook = read(name)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert all(has_picture(cell.outputs) for cell in cells if "report.plot_" in cell.source)
    assert not any(output.output_type == "error" for cell in cells for output in cell.outputs)


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_and_shows_its_plots(name, tmp_path):
    cells = [cell.source for cell in read(name).cells if cell.cell_type == "code"]
    for source, outputs in zip(cells, run(name, SMALL[name], tmp_path), strict=True):
        assert has_picture(outputs) or "report.plot_" not in source


@pytest.mark.skipif(not DATA.exists(), reason="the census extract is not beside the checkout")
@pytest.mark.slow
def test_the_census_notebook_draws_grfs_estimates_when_it_has_the_files(tmp_path):
    files = DATA / "angrist_evans_1980.csv.xz", DATA / "angrist_evans_grf_effects.txt"
    parameters = f"SHARE = 0.05\nEXTRACT, GRF_ESTIMATES = {tuple(map(str, files))}"
    assert has_picture(run("2_census_study", parameters, tmp_path)[-1])
