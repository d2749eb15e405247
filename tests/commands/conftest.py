import pytest
from command_runs import people, trained, write_study


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """A finished run, beside its study.csv and study.yaml. Tests leave it as it is."""
    frame = people()
    frame.loc[:49, "skill"] = -99
    config = write_study(tmp_path_factory.mktemp("run"), frame, id="person", missing_values=[-99])
    return trained(config)


@pytest.fixture
def blank_report(monkeypatch):
    """Drawing takes longer than a small fit, so tests of other matters leave it out."""
    target = "ivdl_torch.commands.training.write_report"
    monkeypatch.setattr(target, lambda model, path, **rule: path.touch())
