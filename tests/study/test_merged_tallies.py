"""The tallies of a study's shares, merged, are that of the whole."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from command_runs import classes, people

from ivdl_torch.study.roles import gather_study
from ivdl_torch.study.schema import learn_schema, tally_study
from ivdl_torch.study.shares import NotShared, Readers, tally_pieces

KINDS = {
    "binary": ("binary", "binary"),
    "dose": ("general", "dose"),
    "arms": ("general", "arms"),
}
LAYOUTS = {
    "plain": {},
    "clusters": {"groups": "school", "sample_weight": "size"},
    "strata": {"strata": "school", "groups": "family"},
    "counts": {"frequency_weight": "size"},
}


def table(kind, order):
    random = np.random.default_rng(0)
    frame = people(1500).assign(offer=lambda f: f["offer"].map({0: "lost", 1: "won"}))
    frame = frame if kind == "binary" else classes()
    if kind == "dose":
        frame["trained"] = (frame["offer"] == "a") + random.normal(size=1500)
    frame["school"], frame["size"] = random.integers(1, [[40], [4]], (2, 1500))
    frame["family"] = random.integers(400, size=1500)
    frame["wage"] += 1e6 + frame["school"]
    frame.loc[frame["school"] == 7, "offer"] = frame["offer"][0]  # A stratum with no lottery.
    frame.loc[::50, "wage"], frame.loc[1::40, "wage"] = np.nan, -999
    frame.loc[:700, "skill"] = np.nan
    return frame.sort_values(order)


def shares_of(frame, ends, layout):
    def study(rows):
        roles = {"treatment": "trained", "instrument": "offer"} | layout
        given = {role: rows[name] for role, name in roles.items()}
        return gather_study(
            rows[["age", "skill", "region"]], rows["wage"], **given, drop_missing=True
        )

    return [study(frame[start:end]) for start, end in pairwise([0, *ends, len(frame)])]


def merged(studies, kinds):
    others = [tally_pieces(lambda n=n: [studies[n]], kinds, n) for n in range(1, len(studies))]
    return tally_study(lambda: studies[:1], *kinds, Readers(0, lambda own: [own, *others]))


def described(tally):
    """The schema, to nine digits."""
    text = json.dumps(learn_schema(tally).to_dict())
    return json.loads(text, parse_float=lambda digits: f"{float(digits):.8e}")


@pytest.mark.parametrize("order", ["offer", "trained"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", KINDS)
def test_merged_tallies_give_the_schema_of_one(kind, layout, order):
    # Sorted shares meet the labels in different orders, and two of these have no rows.
    studies = shares_of(table(kind, order), [0, 400, 400, 1200], LAYOUTS[layout])
    whole, shared = tally_study(lambda: studies, *KINDS[kind]), merged(studies, KINDS[kind])
    ours, theirs = described(shared), described(whole)
    if kind == "arms":  # Its columns set the first arm seen against the rest.
        ours["counts"], theirs["counts"] = (np.sum(each["counts"]) for each in (ours, theirs))
    assert ours == theirs
    for key, sample in whole.sample.items():
        pd.testing.assert_frame_equal(shared.sample[key], sample)
    for name in ("weighted_rows", "weights_by_z", "squares_by_z"):
        np.testing.assert_allclose(getattr(shared, name), getattr(whole, name))
    pd.testing.assert_frame_equal(shared.outcomes.counts, whole.outcomes.counts)
    assert list(map(set, shared.clusters)) == list(map(set, whole.clusters))
    sizes = [(0, 0), *((len(study), study.n_given) for study in studies[:-1])]
    np.testing.assert_array_equal(shared.starts, np.cumsum(sizes, axis=0))


def test_the_merged_sample_is_bounded_and_fair_to_unequal_shares(monkeypatch):
    monkeypatch.setattr("ivdl_torch.study.tally.SAMPLE_ROWS", 300)
    studies = shares_of(people(3000).sort_values("age"), [600], {})
    ages = merged(studies, KINDS["binary"]).sample["covariate"]["age"]
    assert len(ages) == 300
    assert (ages <= studies[0].covariates["age"].max()).mean() == pytest.approx(0.2, abs=0.07)


def test_a_share_that_is_refused_makes_every_reader_give_up():
    studies = shares_of(table("binary", "person"), [], {})
    with pytest.raises(NotShared):
        tally_study(lambda: studies, readers=Readers(0, lambda own: [own, None]))
