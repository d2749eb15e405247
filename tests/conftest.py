"""Whatever a test fits in its own process, the advice that it draws must agree."""

import pytest
from remedies import conflicts

from ivdl_torch.inference.verdict import Verdict


@pytest.fixture(autouse=True, scope="session")
def no_fit_gives_remedies_that_conflict():
    decide = Verdict.on

    def checked(estimates, warnings):
        verdict = decide(estimates, warnings)
        assert not conflicts([each.remedy for each in verdict.reasons]), verdict.reasons
        return verdict

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Verdict, "on", checked)
        yield
