"""What a model remembers of its data's form, and the checks that need all the rows."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ivdl_torch.errors import InputError
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.inputs import count_rows, describe, quote
from ivdl_torch.study.labels import Labels, key_of
from ivdl_torch.study.nesting import check_nesting
from ivdl_torch.study.roles import Pieces, Study
from ivdl_torch.study.tally import StudyTally, cluster_codes

LEAST_ROWS, MOST_FEATURES = 20, 5000  # Past these, folds are empty or the sums too large.
# Standard errors by which a stated propensity may miss the instrument's share without a warning.
MOST_MISMATCH = 5
OUTCOME_LEVELS = ("outcome_0", "outcome_1", "mean_outcome")
TIED_TO_AN_ARM = ("outcome_0", "uptake_0", "compliance")


@dataclass(frozen=True)
class Schema:
    """The counts, labels and encodings of a study. ``counts`` is instrument by treatment."""

    n_rows: int
    n_dropped: int
    counts: list[list[int]]
    n_clusters: int | None
    names: dict[str, str]
    covariates: Encoder
    controls: Encoder
    outcome_center: float
    outcome_scale: float
    outcome_gap: float | None
    mean_weight: float
    treatment: Labels
    instrument: Labels
    known: tuple[str, ...]
    warnings: list[str]

    @property
    def categories(self) -> list[tuple[int, int, int]]:
        """As `Encoder.categories`, for the covariates' features followed by the controls'."""
        offset = self.covariates.width
        later = [(offset + start, common, rare) for start, common, rare in self.controls.categories]
        return self.covariates.categories + later

    def encode(self, study: Study) -> dict[str, np.ndarray]:
        """The rows as the learners see them. Centring comes before the cast to float32."""
        options = {"warn": False, "numbered_levels": True}
        features = self.covariates.transform(study.covariates, **options)
        if self.controls.columns:
            features = np.hstack([features, self.controls.transform(study.controls, **options)])
        floats = {
            "outcome": (study.outcome.to_numpy() - self.outcome_center) / self.outcome_scale,
            "weight": np.ones(len(study))
            if study.weight is None
            else study.weight.to_numpy() / self.mean_weight,
        }
        floats["outcome"][floats["weight"] == 0] = 0
        for key, values in study.known.items():
            center = self.outcome_center if key in OUTCOME_LEVELS else 0
            scale = self.outcome_scale if key in (*OUTCOME_LEVELS, "preliminary") else 1
            name = f"raw_{key}" if key in ("propensity", "compliance") else key
            floats[name] = (values - center) / scale
        return {
            "features": features,
            "treatment": self.treatment.encode(study.treatment),
            "instrument": self.instrument.encode(study.instrument),
            **{key: values.astype(np.float32) for key, values in floats.items()},
            **({} if study.cluster is None else {"cluster": cluster_codes(study.cluster)}),
        }

    def to_dict(self) -> dict[str, Any]:
        return {
            **asdict(self),
            "covariates": self.covariates.to_dict(),
            "controls": self.controls.to_dict(),
            "known": list(self.known),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Schema":
        built: dict[str, Any] = {"known": tuple(saved["known"])}
        built |= {key: Encoder.from_dict(saved[key]) for key in ("covariates", "controls")}
        built |= {key: Labels(**saved[key]) for key in ("treatment", "instrument")}
        return cls(**(saved | built))


def tally_study(pieces: Pieces) -> StudyTally:
    """Read the pieces once, and refuse a study that is too small or has a constant role."""
    tally = None
    for study in pieces():
        tally = tally or StudyTally(study)
        tally.add(study)
    if tally is None or tally.n_rows < LEAST_ROWS:
        n_rows, dropped = (tally.n_rows, tally.n_dropped) if tally else (0, 0)
        after = f" after {dropped:,} with missing values were dropped" if dropped else ""
        raise InputError(f"The data have {count_rows(n_rows)}{after}; a fit needs {LEAST_ROWS}.")
    _check_design(tally)
    return tally


def learn_schema(tally: StudyTally, treated_value: object = None) -> Schema:
    """The study's encoding. Refuses labels and columns that cannot be used."""
    treatment, instrument = tally.treatment.labels(treated_value), tally.instrument.labels()
    rows, columns = (
        [list(seen.spellings).index(key_of(label)) for label in (pair.untreated, pair.treated)]
        for seen, pair in ((tally.instrument, instrument), (tally.treatment, treatment))
    )
    counts = tally.counts[np.ix_(rows, columns)]
    notes = _check_known(tally, instrument, counts[1].sum() / tally.n_rows)
    covariates, controls = (_encoder(tally, role, notes) for role in ("covariate", "control"))
    _check_features(tally, covariates, controls)
    notes += check_nesting(tally, covariates, controls)
    values = tally.outcome_values
    return Schema(
        n_rows=tally.n_rows,
        n_dropped=tally.n_dropped,
        counts=counts.tolist(),
        n_clusters=tally.n_clusters,
        names=tally.names,
        covariates=covariates,
        controls=controls,
        outcome_center=tally.outcome_mean,
        outcome_scale=math.sqrt(tally.outcome_squares / tally.weighted_rows.sum()),
        outcome_gap=max(values) - min(values) if len(values) == 2 else None,
        mean_weight=tally.total_weight / tally.n_rows,
        treatment=treatment,
        instrument=instrument,
        known=tally.known,
        warnings=notes,
    )


def _check_design(tally: StudyTally) -> None:
    subjects = tally.subjects
    tally.treatment.check_at_most_two()
    tally.instrument.check_at_most_two()
    for seen in (tally.instrument, tally.treatment):
        if len(seen.quoted) < 2:
            raise InputError(
                f"{seen.subject} is constant: it is {seen.quoted[0]} in every row, and must have "
                f"two values. {tally.table}"
            )
    if not 0 < tally.total_weight < math.inf:
        raise InputError(f"{subjects['weight']} adds up to {tally.total_weight:g}.")
    if len(tally.outcome_values) < 2 or tally.outcome_squares == 0:
        raise InputError(
            f"{subjects['outcome']} is constant: it is {min(tally.outcome_values):g} in every "
            "row, so there is no effect to estimate."
        )


def _check_known(tally: StudyTally, instrument: Labels, share: float) -> list[str]:
    """Known values refer to one of the instrument's values, so it must be clear to which."""
    subject = tally.instrument.subject
    is_tied = not tally.propensity_is_half or any(key in tally.known for key in TIED_TO_AN_ARM)
    if is_tied and not tally.instrument.is_plain:
        raise InputError(
            f"{subject} has the values {quote(instrument.untreated)} and "
            f"{quote(instrument.treated)}, so it is unclear which one instrument_propensity or "
            "nuisance_values count as 1. Code the instrument as 0/1."
        )
    stated = tally.total_propensity / tally.n_rows
    stderr = math.sqrt(share * (1 - share) / (tally.n_clusters or tally.n_rows))
    if "propensity" not in tally.known or abs(stated - share) < MOST_MISMATCH * stderr:
        return []
    return [
        f"{subject} is {quote(instrument.treated)} in {share:.1%} of the rows, but "
        f"instrument_propensity averages {stated:.1%}. It must be the chance of that value."
    ]


def _encoder(tally: StudyTally, role: str, notes: list[str]) -> Encoder:
    sample = tally.sample[role]
    parts = tuple(seen.column(sample[seen.name], notes) for seen in tally.columns[role])
    return Encoder(parts, role, tally.numbered[role])


def _check_features(tally: StudyTally, *encoders: Encoder) -> None:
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
                    f"{source!r} holds the same values, or a recoding of them. Remove that column."
                )


def _unit(values: np.ndarray) -> np.ndarray:
    """Centred and of length 1, so that the product of two is their correlation."""
    centred = values.astype(np.float64) - values.mean(dtype=np.float64)
    return centred / (np.linalg.norm(centred) or 1)
