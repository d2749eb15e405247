"""The first pass over a study, repeated where it shows that the roles must be laid out anew."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ivdl_torch.design.fixed_effects import takes_absorb
from ivdl_torch.errors import InputError
from ivdl_torch.groupwise import nestedness
from ivdl_torch.rows.folds import ONE_WAY_FOLDS
from ivdl_torch.settings import Settings
from ivdl_torch.study.column_tally import FEW_LEVELS
from ivdl_torch.study.cutoffs import choose_window
from ivdl_torch.study.follow_up import up_to_horizon
from ivdl_torch.study.gaps import Gaps
from ivdl_torch.study.inputs import column_of, count_rows
from ivdl_torch.study.layout import stratum_role
from ivdl_torch.study.roles import Pieces, Study
from ivdl_torch.study.schema import Schema, learn_schema, tally_study
from ivdl_torch.study.shares import Readers
from ivdl_torch.study.tally import StudyTally
from ivdl_torch.study.warnings.nesting import ClustersAreStrata
from ivdl_torch.study.warnings.panels import (
    about_crossing,
    crossing_column,
    is_lottery_at_each_level,
)

USUAL_FOLDS, LEAST_WITH_VALUE = 5, 5  # More folds train each member on more rows, and cost time.
NESTED = 0.9  # Of the pairs of rows that share a label. A few judges sit in two courts.
SAME_DRAW = 0.5  # Of the instrument's variance within the other way. More would swap on noise.


def read_study(
    given: Pieces, settings: Settings, readers: Readers | None = None, may_absorb: bool = True
) -> tuple[Pieces, StudyTally, Schema]:
    cut = partial(up_to_horizon, settings.horizon, settings.survival)
    pieces, tally, schema = read_roles(lambda: map(cut, given()), settings, readers, may_absorb)
    if settings.treatment_type == "curve":
        if tally.dose and len(tally.dose.values.counts) < 3:
            raise InputError("A curve needs three doses or more. Set treatment_type to dose.")
        if not schema.instruments:
            raise InputError(
                "A curve needs an instrument with three values or more, and the instrument_type "
                "general. Two values, or a cutoff, identify only one slope for each kind of row: "
                "for that, set treatment_type to dose.",
                key="treatment_type",
            )
        schema = replace(schema, may_bend=True)
    if settings.horizon is not None:
        target = {"horizon": float(settings.horizon), "survival": settings.survival}
        schema = replace(schema, incomplete=(schema.incomplete or {}) | target)
    return pieces, tally, schema


def read_roles(
    pieces: Pieces, settings: Settings, readers: Readers | None, may_absorb: bool = True
) -> tuple[Pieces, StudyTally, Schema]:
    def again(change: Callable[[Study], Study]) -> tuple[Pieces, StudyTally, Schema]:
        return read_roles(lambda: map(change, pieces()), settings, readers, may_absorb)

    tally = tally_study(pieces, settings.instrument_type, settings.treatment_type, readers)
    if tally.cutoff is not None and not tally.bandwidth:
        return read_window(pieces, tally, settings, readers)
    if settings.bandwidth and tally.cutoff is None:
        raise InputError("bandwidth needs running and cutoff.", key="bandwidth")
    if gaps := Gaps.of(tally):
        filled, own, schema = again(gaps.filled)
        return filled, own, led_by(gaps.warning(), schema)
    if is_drawn_by_second_way(tally):
        return again(with_ways_swapped)
    check_folds(tally, settings.folds or USUAL_FOLDS)
    crossing = crossing_column(tally)
    if crossing and may_absorb and can_absorb(tally, crossing, settings):
        panel, own, schema = again(partial(with_strata_absorbed, crossing))
        return panel, own, led_by(about_crossing(tally, crossing, is_absorbed=True), schema)
    try:
        schema = learn_schema(tally, settings.treated_value, settings.reference_arm)
    except ClustersAreStrata:
        stratified, tally, schema = again(with_clusters_as_strata)
        # They were given as indicators, which the linear errors count as coefficients.
        strata = {**(schema.strata or {}), "within_clusters": False}
        return stratified, tally, replace(schema, strata=strata)
    if (court := column_holding_labels(tally, schema)) is not None:
        return again(partial(with_column_as_strata, court))
    if crossing:
        schema = led_by(about_crossing(tally, crossing, is_absorbed=False), schema)
    return pieces, tally, schema


def led_by(warning: str, schema: Schema) -> Schema:
    return replace(schema, warnings=[warning, *schema.warnings])


def can_absorb(tally: StudyTally, column: str, settings: Settings) -> bool:
    is_possible = tally.treatment_type != "arms" and not tally.known and takes_absorb(settings)
    return settings.find_strata and is_possible and not is_lottery_at_each_level(tally, column)


def with_strata_absorbed(name: str, study: Study) -> Study:
    assert study.stratum is not None
    column = (study.covariates if name in study.covariates else study.controls)[name]
    absorbed = pd.DataFrame({str(study.stratum.name or "stratum"): study.stratum, name: column})
    controls = study.controls.drop(columns=name, errors="ignore")
    return replace(study, stratum=None, absorbed=absorbed, controls=controls, lost_rows=None)


def read_window(
    pieces: Pieces, whole: StudyTally, settings: Settings, readers: Readers | None
) -> tuple[Pieces, StudyTally, Schema]:
    """The study of the rows near a cutoff. Its π needs no model, nor does p if it is sharp."""
    if whole.treatment_type == "arms":
        raise InputError("A cutoff tells two arms apart at most. Set treatment_type to binary.")
    window = choose_window(pieces, whole, settings.bandwidth, settings.treated_value, readers)

    def near() -> Iterator[Study]:
        return (study.within(window["bandwidth"]) for study in pieces())

    try:
        kept, tally, schema = read_roles(near, settings, readers)
    except InputError as error:
        raise error.reworded(f"Within {window['bandwidth']:.3g} of the cutoff: {error}") from None
    known = ("propensity", "uptake_0", "uptake_1") if schema.is_sharp else ("propensity",)
    return kept, tally, replace(schema, cutoff=window, known=known)


def is_drawn_by_second_way(tally: StudyTally) -> bool:
    """Whether the instrument follows the second way of clusters. Folds keep the first whole."""
    if "second_cluster" not in tally.names:
        return False
    z, layout = tally.sample["roles"]["instrument"].astype(float), tally.sample["layout"]
    first, second = (z.groupby(layout[way].values).var().mean() for way in ("unit", "second_unit"))
    return bool(second < SAME_DRAW * first)


def column_holding_labels(tally: StudyTally, schema: Schema) -> str | None:
    """A category of many levels within which the instrument's labels lie, as judges do in courts.

    A model shrinks its levels' means of g, and what that leaves is bias. As strata they are exact.
    """
    if schema.strata or schema.fixed_effects:
        return None
    if not schema.instruments or not schema.instruments.categories:
        return None
    labels = tally.sample["roles"]["instrument"].to_numpy()
    for encoder in (schema.covariates, schema.controls):
        for part in encoder.parts:
            if part.kind == "category" and not part.has_missing:
                levels = pd.factorize(tally.sample[encoder.role][part.name])[0]
                is_coarser = FEW_LEVELS <= levels.max() < len(np.unique(labels)) / 2
                if is_coarser and nestedness(labels, levels) > NESTED:
                    return part.name
    return None


def with_column_as_strata(name: str, study: Study) -> Study:
    column = (study.covariates if name in study.covariates else study.controls)[name]
    return replace(study, stratum=stratum_role(column)["stratum"])


def with_ways_swapped(study: Study) -> Study:
    return replace(study, cluster=study.second_cluster, second_cluster=study.cluster)


def with_clusters_as_strata(study: Study) -> Study:
    return replace(study, stratum=stratum_role(study.cluster)["stratum"])


def check_folds(tally: StudyTally, folds: int) -> None:
    """Refuse a study in which some fold would lack one of the instrument's values."""
    subjects, table = tally.subjects, tally.table
    if tally.general and (tally.n_clusters or ONE_WAY_FOLDS) < ONE_WAY_FOLDS:
        raise InputError(
            f"{subjects['cluster']} has too few clusters, {tally.n_clusters}: a general instrument "
            f"needs {ONE_WAY_FOLDS}. Cluster at a finer level.",
            column=column_of(subjects["cluster"]),
        )
    if tally.n_clusters is not None and tally.n_clusters < folds:
        raise InputError(
            f"{subjects['cluster']} has too few clusters, {tally.n_clusters}, for {folds} folds. "
            "Cluster at a finer level, or lower folds.",
            column=column_of(subjects["cluster"]),
        )
    least = max(folds, LEAST_WITH_VALUE)
    for place, value in enumerate(tally.instrument.quoted):
        if (count := int(tally.weighted_rows[place])) < least:
            weighted = " of positive weight" if "weight" in subjects else ""
            raise InputError(
                f"{subjects['instrument']} is {value} in only {count_rows(count)}{weighted}; with "
                f"{folds} folds each of its values needs {least}. {table}",
                column=column_of(subjects["instrument"]),
            )
        if "cluster" in subjects and (count := len(tally.clusters[place])) < folds:
            raise InputError(
                f"{subjects['instrument']} is {value} in too few clusters, {count}, for {folds} "
                f"folds. Cluster at a finer level, or lower folds. {table}",
                column=column_of(subjects["instrument"]),
            )
