"""What a model remembers of its data's form, and the checks that need all the rows."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ivdl_torch.cautions import Caution, ranked
from ivdl_torch.errors import InputError
from ivdl_torch.groupwise import demeaned
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.fixed_effects import level_column
from ivdl_torch.study.inputs import count_rows
from ivdl_torch.study.labels import Labels, LabelTally, key_of, places_among
from ivdl_torch.study.layout import cluster_codes
from ivdl_torch.study.roles import Pieces, Study
from ivdl_torch.study.shares import Readers, tally_pieces, tally_shares
from ivdl_torch.study.tally import StudyTally
from ivdl_torch.study.treatments import Dose, doses_of
from ivdl_torch.study.warnings.assignment import about_propensity
from ivdl_torch.study.warnings.gathering import about_input
from ivdl_torch.study.warnings.identifiers import about_ids
from ivdl_torch.study.warnings.nesting import check_nesting
from ivdl_torch.study.warnings.refusals import check_design, check_features, check_no_cutoff

LEAST_ROWS = 20  # With fewer, folds are empty.
DOSE_WORDS, SIDE_WORDS = Labels("less", "more"), Labels("down", "up", "instrument")
OUTCOME_LEVELS = ("outcome_0", "outcome_1", "mean_outcome")
RETIRED = ("has_late_column",)  # Saved models may still hold these.


@dataclass(frozen=True)
class Schema:
    """The counts, labels and encodings of a study. ``counts`` is instrument by treatment.

    A general instrument has ``instruments``, and a dose has a ``dose``; their `Labels` are then
    only words for the two directions. ``arms`` starts with the reference.
    """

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
    n_given: int = 0  # Of the user's rows. Counts are cut into ``n_rows``, which may be more.
    n_counted: int = 0  # Of the people with any weight.
    strata: dict[str, Any] | None = None
    labels: dict[str, str] = field(default_factory=dict)
    instruments: Encoder | None = None
    dose: Dose | None = None
    arms: list[Any] = field(default_factory=list)
    copies_stay_together: bool = False  # Whether those of a counted row share a fold.
    cutoff: dict[str, Any] | None = None  # If it has one, the rows are those within its bandwidth.
    fixed_effects: dict[str, Any] | None = None
    incomplete: dict[str, Any] | None = None  # The ``rows`` without an outcome, and any horizon.
    may_bend: bool = False  # Whether the response to a dose is a curve.
    lesser_outcome: float | None = None  # Of an outcome with two values.

    @property
    def n_effects(self) -> int:
        return max(len(self.arms) - 1, 1)

    @property
    def instrument_type(self) -> str:
        return "general" if self.instruments else "binary"

    @property
    def treatment_type(self) -> str:
        return "dose" if self.dose else "arms" if self.arms else "binary"

    @property
    def is_sharp(self) -> bool:
        """Whether the instrument fixes a treatment of two values."""
        return not self.dose and np.count_nonzero(self.counts) == 2

    @property
    def treatment_scale(self) -> float:
        return self.dose.scale if self.dose else 1.0

    @property
    def effect_scale(self) -> float:
        """From an effect as the learners see it to one in the user's units."""
        return self.outcome_scale / self.treatment_scale

    @property
    def effect_bound(self) -> float | None:
        """The largest possible effect. That of one unit of a dose has none."""
        return None if self.dose else self.outcome_gap

    @property
    def level_columns(self) -> list[str]:
        """Those of the rows that number the levels of each set of fixed effects."""
        return [*map(level_column, range(len((self.fixed_effects or {}).get("sets", ()))))]

    @property
    def unit_column(self) -> str | None:
        """That of a set with many small levels, whose rows share their noise once it is fitted."""
        place = (self.fixed_effects or {}).get("units")
        return None if place is None else level_column(place)

    @property
    def learners_cluster(self) -> str | None:
        """Without clusters, a column whose rows are one for the learners, but not for errors."""
        if self.unit_column and not self.n_clusters:
            return self.unit_column
        return "row" if self.copies_stay_together else None

    def for_arm(self, place: int) -> "Schema":
        """With one of the arms, counted from 0, as the treated value."""
        if not self.arms:
            return self
        return replace(self, treatment=Labels(self.arms[0], self.arms[1 + place]))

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
            "weight": study.weights / self.mean_weight,
        }
        clusters = {"cluster": study.cluster, "second_cluster": study.second_cluster}
        floats |= {"distance": study.distance / study.bandwidth} if study.bandwidth else {}
        floats["outcome"][floats["weight"] == 0] = 0
        floats |= {} if study.time is None else {"time": study.time.to_numpy()}
        marks = {"observed": study.observed, "event": study.event} if self.incomplete else {}
        for key, values in study.known.items():
            center = self.outcome_center if key in OUTCOME_LEVELS else 0
            scale = self.outcome_scale if key in (*OUTCOME_LEVELS, "preliminary") else 1
            name = f"raw_{key}" if key in ("propensity", "compliance") else key
            floats[name] = (values - center) / scale
        return {
            "features": features,
            **self._encode_treatment(study),
            **self._encode_instrument(study),
            **{key: values.astype(np.float32) for key, values in floats.items()},
            **{name: cluster_codes(each) for name, each in clusters.items() if each is not None},
            **{name: each.to_numpy(bool) for name, each in marks.items() if each is not None},
            **({} if study.origin is None else {"origin": study.origin.to_numpy()}),
            **({} if study.frequency is None else {"copies": study.copies}),
        }

    def _encode_treatment(self, study: Study) -> dict[str, np.ndarray]:
        if self.dose:
            doses = (doses_of(study) - self.dose.center) / self.dose.scale
            return {"treatment": np.where(study.weights > 0, doses, 0).astype(np.float32)}
        if self.n_effects == 1:
            return {"treatment": self.treatment.encode(study.treatment)}
        arm = places_among(self.arms, study.treatment, "treatment")
        return {"treatment": arm > 0, "arm": arm}

    def _encode_instrument(self, study: Study) -> dict[str, np.ndarray]:
        if self.instruments is None:
            return {"instrument": self.instrument.encode(study.instrument)}
        features = self.instruments.transform(study.instruments, warn=False, numbered_levels=True)
        return {"instrument": np.zeros(len(study), bool), "instruments": features}

    def to_dict(self) -> dict[str, Any]:
        return {
            **asdict(self),
            "covariates": self.covariates.to_dict(),
            "controls": self.controls.to_dict(),
            "known": list(self.known),
            "warnings": [Caution.of(each).to_dict() for each in self.warnings],
            "instruments": self.instruments and self.instruments.to_dict(),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Schema":
        built: dict[str, Any] = {"known": tuple(saved["known"])}
        built["warnings"] = list(map(Caution.of, saved["warnings"]))
        built |= {key: Encoder.from_dict(saved[key]) for key in ("covariates", "controls")}
        built |= {key: Labels(**saved[key]) for key in ("treatment", "instrument")}
        if saved.get("instruments"):
            built["instruments"] = Encoder.from_dict(saved["instruments"])
        if saved.get("dose"):
            built["dose"] = Dose(*saved["dose"])
        return cls(**{k: v for k, v in (saved | built).items() if k not in RETIRED})


def tally_study(
    pieces: Pieces,
    instrument_type: str = "binary",
    treatment_type: str = "binary",
    readers: Readers | None = None,
) -> StudyTally:
    """Read the pieces, and refuse a study that is too small or has a constant role.

    With ``readers``, the pieces are this process's share, and the tally is that of all.
    """
    kinds = instrument_type, "dose" if treatment_type == "curve" else treatment_type
    tally = tally_shares(pieces, kinds, readers) if readers else tally_pieces(pieces, kinds)
    if tally and tally.general and tally.general.is_binary:  # It needs no first stage.
        return tally_study(pieces, "binary", treatment_type, readers)
    if tally is None or tally.n_rows < LEAST_ROWS:
        n_rows, dropped = (tally.n_rows, tally.n_dropped) if tally else (0, 0)
        after = f" after {dropped:,} with missing values were dropped" if dropped else ""
        hint = " Give counts as frequency_weight." * bool(tally and tally.is_weighted)
        need = f"a fit needs {LEAST_ROWS}.{hint}"
        raise InputError(f"The data have {count_rows(n_rows)}{after}; {need}")
    check_design(tally)
    return tally


def learn_schema(
    tally: StudyTally, treated_value: object = None, reference_arm: object = None
) -> Schema:
    """The study's encoding. Refuses labels and columns that cannot be used."""
    arms = tally.treatment.arms(reference_arm) if tally.treatment_type == "arms" else []
    treatment, dose = Labels(*arms[:2]) if arms else DOSE_WORDS, None
    if tally.dose:
        is_counted = tally.sample["layout"]["weight"].to_numpy() > 0
        dose = tally.dose.dose(
            tally.sample["roles"]["treatment"].to_numpy()[is_counted], spread_of(tally, "dose")
        )
    elif not arms:
        treatment = tally.treatment.labels(treated_value)
    instrument = SIDE_WORDS if tally.general else _instrument_labels(tally, treatment)
    instruments = tally.general.encoder(tally.sample["instrument"]) if tally.general else None
    rows, columns = _order(tally.instrument, instrument), _order(tally.treatment, treatment)
    counts = tally.counts[np.ix_(rows, columns)]
    notes: list[str] = [] if tally.general else [*about_propensity(tally, instrument)]
    notes += about_ids(tally, instruments) if instruments else []
    covariates, controls = (tally.encoder(role, notes) for role in ("covariate", "control"))
    check_features(tally, covariates, controls)
    check_no_cutoff(tally, covariates, controls)
    notes += check_nesting(tally, covariates, controls)
    notes += about_input(tally, instruments, covariates, controls)
    strata = tally.strata.describe(LEAST_ROWS, len(arms), notes) if tally.strata else None
    values, used = tally.outcome_values, {*tally.names.values(), *covariates.columns}
    used |= {*controls.columns, *tally.sample["instrument"]}
    absorbed = tally.fixed_effects.describe(tally.n_rows) if tally.fixed_effects else None
    used |= {each["name"] for each in absorbed["sets"]} if absorbed else set()
    variance = tally.outcome_squares / tally.n_outcomes
    return Schema(
        n_rows=tally.n_rows,
        n_dropped=tally.n_dropped,
        counts=counts.tolist(),
        n_clusters=tally.n_clusters,
        names=tally.names,
        covariates=covariates,
        controls=controls,
        outcome_center=tally.outcome_mean,
        outcome_scale=spread_of(tally, "outcome") or math.sqrt(variance),
        outcome_gap=max(values) - min(values) if len(values) == 2 else None,
        mean_weight=tally.total_weight / tally.n_rows,
        treatment=treatment,
        instrument=instrument,
        known=tuple(dict.fromkeys([*tally.known, "propensity"]))
        if strata or absorbed
        else tally.known,
        warnings=[*ranked(notes)],
        n_given=tally.n_given,
        n_counted=tally.n_counted,
        strata=strata,
        labels={name: label for name, label in tally.labels.items() if name in used},
        instruments=instruments,
        dose=dose,
        arms=arms,
        fixed_effects=absorbed,
        incomplete={"rows": tally.n_incomplete}
        if tally.n_incomplete or "event" in tally.names
        else None,
        lesser_outcome=min(values) if len(values) == 2 else None,
        copies_stay_together=bool(
            tally.copies and tally.copies.stay_together and not tally.n_clusters
        ),
    )


def spread_of(tally: StudyTally, role: str) -> float:
    """The standard deviation within any strata, which is all that the learners see. Else zero."""
    return tally.strata.spread(role) if tally.strata else 0.0


def _instrument_labels(tally: StudyTally, treatment: Labels) -> Labels:
    """Unless the instrument's labels say otherwise, 1 is the one with the greater uptake."""
    labels = tally.instrument.labels()
    if tally.instrument.is_plain or tally.treatment_type == "arms":
        return labels
    if tally.strata or tally.dose:  # The counts cannot tell, so the sample must.
        rows, layout = tally.sample["roles"], tally.sample["layout"]
        recentred = demeaned(rows["instrument"].to_numpy(), layout["stratum"].to_numpy())
        uptake = demeaned(rows["treatment"].to_numpy(), layout["stratum"].to_numpy())
        together = layout["weight"].to_numpy() @ (recentred * uptake)
    else:
        counts = tally.counts.astype(float)
        together = counts[0, 0] * counts[1, 1] - counts[0, 1] * counts[1, 0]
    # Both number the values in the order first seen.
    is_same = _order(tally.instrument, labels) == _order(tally.treatment, treatment)
    is_reversed = together < 0 if is_same else together > 0
    return Labels(labels.treated, labels.untreated, labels.role) if is_reversed else labels


def _order(seen: LabelTally, pair: Labels) -> list[int]:
    """Where the labels for 0 and 1 are among two values, in the order first seen."""
    return [1, 0] if list(seen.spellings)[1:] == [key_of(pair.untreated)] else [0, 1]
