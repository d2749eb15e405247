"""Refuse a study whose roles or columns cannot serve, once all its rows are counted."""

import math

import numpy as np

from ivdl_torch.errors import InputError
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.features import NumberColumn, read_numbers
from ivdl_torch.study.inputs import column_of, describe
from ivdl_torch.study.tally import StudyTally
from ivdl_torch.study.treatments import ArmTally

MOST_FEATURES = 5000  # With more, the sums are too large.
LEAST_SIDE = 15  # With fewer draws of one value, a column could set them apart by chance.


def check_design(tally: StudyTally) -> None:
    subjects = tally.subjects
    tally.treatment.check_count()
    tally.instrument.check_count()
    if tally.cutoff is not None and len(tally.instrument.quoted) == 1:
        empty = "below" if tally.instrument.quoted == ["1"] else "at or above"
        raise InputError(
            f"{subjects['running']} has no rows {empty} the cutoff, {tally.cutoff:g}, or none "
            "within the bandwidth. Give both in its own units.",
            column=column_of(subjects["running"]),
        )
    for seen in (tally.instrument, tally.treatment):
        if len(seen.quoted) == 1:
            raise InputError(
                f"{seen.subject} is constant: it is {seen.quoted[0]} in every row, and must have "
                f"two values. {tally.table}",
                column=column_of(seen.subject),
            )
    if not 0 < tally.total_weight < math.inf:
        raise InputError(
            f"{subjects['weight']} adds up to {tally.total_weight:g}.",
            column=column_of(subjects["weight"]),
        )
    if isinstance(tally.treatment, ArmTally) and tally.fixed_effects:
        raise InputError(
            "absorb takes a binary treatment or a dose, not arms: the fixed effects would carry "
            "one arm's effect into another's.",
            key="absorb",
        )
    if isinstance(tally.treatment, ArmTally):
        tally.treatment.check_taken()
        levels, arms = len(tally.general.seen) if tally.general else 2, len(tally.treatment.quoted)
        if levels < arms:
            raise InputError(
                f"{subjects['instrument']} has {levels} levels, fewer than the treatment's {arms} "
                "arms, so their effects cannot be told apart. Merge arms, or add an instrument.",
                column=column_of(subjects["instrument"]),
            )
    if not tally.is_binary:
        allowed = {"propensity"} if not tally.general else set()
        if refused := [key for key in tally.known if key not in allowed]:
            source = "instrument_propensity" if refused[0] == "propensity" else "nuisance_values"
            needs = "instrument" if refused[0] == "propensity" else "instrument and treatment"
            raise InputError(f"{source} needs a binary {needs}. Leave it out, and it is learnt.")
    if not tally.outcome_values:
        raise InputError(
            f"{subjects['outcome']} is missing or censored in every row.",
            column=column_of(subjects["outcome"]),
        )
    if len(tally.outcome_values) < 2 and "event" in subjects:
        raise InputError(
            f"{subjects['outcome']} has no events before the horizon, or no one who passes it. "
            "Check that event is true for the event, and that the horizon is in the times' units.",
            column=column_of(subjects["outcome"]),
        )
    if len(tally.outcome_values) < 2 or tally.outcome_squares == 0:
        raise InputError(
            f"{subjects['outcome']} is constant: it is {min(tally.outcome_values):g} in every "
            "row, so there is no effect to estimate.",
            column=column_of(subjects["outcome"]),
        )


def check_features(tally: StudyTally, *encoders: Encoder) -> None:
    """Refuse too many features, and any that is the outcome, treatment or instrument recoded."""
    if (width := sum(encoder.width for encoder in encoders)) > MOST_FEATURES:
        raise InputError(
            f"The covariates and controls make {width:,} features, one per number or category "
            f"level; the limit is {MOST_FEATURES:,}. Leave columns out or group their levels."
        )
    roles = tally.sample["roles"]
    targets = np.array([_unit(roles[role].to_numpy()) for role in roles])
    for encoder in encoders:
        features = encoder.transform(tally.sample[encoder.role], warn=False)
        for source, feature in zip(encoder.sources, features.T, strict=True):
            for role in roles.columns[np.abs(targets @ _unit(feature)) > 1 - 1e-12]:
                raise InputError(
                    f"{describe(role, tally.names[role])} is also among the {encoder.role}s: "
                    f"{source!r} holds the same values, or a recoding of them. Remove that column.",
                    column=tally.names[role],
                )


def check_no_cutoff(tally: StudyTally, *encoders: Encoder) -> None:
    """Refuse an instrument that only says on which side of some value a column lies."""
    if tally.general or tally.cutoff is not None or "propensity" in tally.known:
        return
    z = tally.sample["roles"]["instrument"].to_numpy(bool)
    units = tally.sample["layout"]["unit"]
    for encoder in encoders:
        for part in (part for part in encoder.parts if isinstance(part, NumberColumn)):
            values = read_numbers(tally.sample[encoder.role][part.name], part.kind, part.name)
            sides = [marks & ~np.isnan(values) for marks in (z, ~z)]
            if min(units[side].nunique() for side in sides) < LEAST_SIDE:
                continue
            below, above = sorted((values[side] for side in sides), key=np.min)
            if below.max() < above.min() and tally.fixed_effects:
                raise InputError(
                    f"{tally.subjects['instrument']} is fixed by the {encoder.role} "
                    f"{part.name!r}, so adjusting for that leaves nothing of it. Leave it out. If "
                    "it is the time since adoption, the summary gives the effects by that anyway.",
                    column=part.name,
                )
            if below.max() < above.min():
                raise InputError(
                    f"{tally.subjects['instrument']} changes where the {encoder.role} "
                    f"{part.name!r} passes one value, so no rows that are alike differ in it. That "
                    f"is a regression discontinuity: give {part.name!r} as running, with its "
                    f"cutoff, in place of the instrument, and take it out of the {encoder.role}s.",
                    column=part.name,
                )


def _unit(values: np.ndarray) -> np.ndarray:
    """Centred and of length 1, so that the product of two is their correlation."""
    centred = values.astype(np.float64) - values.mean(dtype=np.float64)
    return centred / (np.linalg.norm(centred) or 1)
