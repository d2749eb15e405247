"""Running totals of a study, gathered in one pass and in bounded memory."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ivdl_torch.errors import InputError
from ivdl_torch.study.column_tally import ColumnTally, add_table
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.fixed_effects import FixedEffectTally
from ivdl_torch.study.inputs import column_of, describe
from ivdl_torch.study.instruments import InstrumentTally
from ivdl_torch.study.labels import LabelTally
from ivdl_torch.study.layout import cluster_codes
from ivdl_torch.study.roles import Study
from ivdl_torch.study.strata import StrataTally
from ivdl_torch.study.treatments import ArmTally, DoseTally
from ivdl_torch.study.warnings.counts import CountTally
from ivdl_torch.study.warnings.outcomes import OutcomeTally

SAMPLE_ROWS = 10_000  # More would sharpen the centres and the checks, and take longer.
MOST_CLUSTERS = 1_000_000  # Counting stops here; more clusters are fine.
ROLES: tuple[str, ...] = ("outcome", "treatment", "instrument", "weight", "frequency")
ROLES += ("cluster", "second_cluster", "stratum", "running", "event")
UNITS = {"cluster": "unit", "second_cluster": "second_unit"}  # In the sample. By default, the rows.


class StudyTally:
    """Counts, moments and a random sample of the pieces added so far.

    A ``general`` instrument has no arms, so its rows are all counted in the first. A ``dose``
    likewise counts as untreated.
    """

    def __init__(
        self, first: Study, instrument_type: str, treatment_type: str, seed: int = 0
    ) -> None:
        given = {role: getattr(first, role) for role in ROLES}
        self.names = {
            role: role if series.name is None else str(series.name)
            for role, series in given.items()
            if series is not None
        }
        self.subjects = {role: describe(role, name) for role, name in self.names.items()}
        self.known, self.index = tuple(first.known), first.index
        self.cutoff, self.bandwidth = first.cutoff, first.bandwidth
        tables = {"covariate": first.covariates, "control": first.controls}
        self.numbered = {role: "numbered" in table.attrs for role, table in tables.items()}
        self.columns = {
            role: [ColumnTally(name, role) for name in table.columns]
            for role, table in tables.items()
        }
        self.treatment_type, name = treatment_type, first.treatment.name
        self.treatment = (
            ArmTally(name) if treatment_type == "arms" else LabelTally("treatment", name)
        )
        self.dose = DoseTally(name) if treatment_type == "dose" else None
        self.general = InstrumentTally(first.instruments) if instrument_type == "general" else None
        if not self.general and (count := first.instruments.shape[1]) > 1:
            raise InputError(
                f"The instrument must be one column, but has {count:,}. Set instrument_type to "
                "general to use several."
            )
        self.instrument = LabelTally("instrument", first.instrument.name)
        # Instrument by treatment, each in the order in which its values were first seen.
        self.counts = np.zeros((2, 2), dtype=np.int64)
        self.weighted_rows = np.zeros(2, dtype=np.int64)
        self.clusters = [np.empty(0, dtype=np.int64)] * 2
        self.n_rows = self.n_given = self.n_dropped = self.n_counted = self.n_incomplete = 0
        self.starts = [(0, 0)]  # The ``n_rows`` and ``n_given`` before each tally that was merged.
        self.losses: list[pd.DataFrame] = []
        self.lost_rows: list[pd.DataFrame] = []
        self.lost_for: dict[str, None] = {}
        self.labels, self.outcomes = first.labels, OutcomeTally()
        self.strata = None if first.stratum is None else StrataTally(first.stratum.name)
        self.fixed_effects = FixedEffectTally(first.absorbed) if first.absorbed.shape[1] else None
        self.copies = None if first.frequency is None else CountTally()
        self.weights_by_z, self.squares_by_z, self.total_propensity = np.zeros(2), np.zeros(2), 0.0
        self.propensity_is_half = True
        self.outcome_mean = self.outcome_squares = 0.0
        self.n_outcomes = 0  # Behind those two.
        self.outcome_values: set[float] = set()
        self.sample: dict[str, pd.DataFrame] = {}
        self._priorities = np.empty(0)
        self._random = np.random.default_rng(seed)

    def add(self, study: Study) -> None:
        self.n_dropped += study.dropped
        self.losses += [] if study.losses is None else [study.losses]
        self.lost_rows += [] if study.lost_rows is None else [study.lost_rows.head(SAMPLE_ROWS)]
        if sum(map(len, self.lost_rows)) > 4 * SAMPLE_ROWS:
            self.lost_rows = [each[::2] for each in self.lost_rows]
        self.lost_for |= dict.fromkeys(study.lost_for)
        self.n_given += study.n_given
        if len(study) == 0:
            return
        for role, table in (("covariate", study.covariates), ("control", study.controls)):
            if list(table.columns) != [column.name for column in self.columns[role]]:
                raise InputError(f"The {role}s differ between pieces of the data.")
            add_table(self.columns[role], table)
        # A third value is refused after the pass, when its count is known.
        chosen = self._add_treatment(study)
        drawn = self.general.add(study) if self.general else self.instrument.add(study.instrument)
        treated, z = (chosen > 0) & (not self.dose), (drawn > 0) & (not self.general)
        weight, copies = study.weights, study.copies
        self.counts += np.bincount(2 * z + treated, copies, 4).reshape(2, 2).astype(np.int64)
        self.weights_by_z += np.bincount(z, weight, 2)
        with np.errstate(over="ignore"):
            self.squares_by_z += np.bincount(z, weight**2 / copies, 2)
        use = weight > 0  # A row of no weight may hold anything, such as a code.
        self.n_counted += int(copies[use].sum())
        if study.observed is not None:
            self.n_incomplete += int(copies[use & ~study.observed.to_numpy()].sum())
            use &= study.observed.to_numpy()
        if use.any():
            self._add_outcome(study.outcome.to_numpy()[use])
            self.outcomes.add(study.outcome.to_numpy()[use], z[use], copies[use])
        if self.strata:
            amounts = {"outcome": study.outcome.to_numpy()} | (
                {"dose": chosen} if self.dose else {}
            )
            self.strata.add(study, drawn, amounts)
        if self.strata and self.general and isinstance(self.treatment, ArmTally):
            self.strata.add_offers(study, drawn, len(self.general.seen))
        if self.fixed_effects:
            self.fixed_effects.add(study)
        if self.copies:
            self.copies.add(study)
        self.weighted_rows += np.bincount(z[weight > 0], minlength=2)
        if study.cluster is not None:
            codes = cluster_codes(study.cluster)
            self._add_clusters(codes[(z == place) & (weight > 0)] for place in range(2))
        if "propensity" in study.known:
            self.total_propensity += float(study.known["propensity"] @ weight)
            self.propensity_is_half &= bool((study.known["propensity"] == 0.5).all())
        chosen = treated if self.treatment_type == "binary" else chosen
        self._add_sample(study, chosen, drawn if self.general else z)
        self.n_rows += len(study)

    def merge(self, later: "StudyTally") -> None:
        """Add the tally of the rows that follow these, as if its pieces had been added here."""
        self.starts.append((self.n_rows, self.n_given))
        if later.n_rows:
            self._merge_rows(later)
        self.losses += later.losses
        self.lost_rows += later.lost_rows
        self.lost_for |= later.lost_for
        counts = "n_rows", "n_given", "n_dropped", "n_counted", "n_incomplete"
        for name in (*counts, "total_propensity"):
            setattr(self, name, getattr(self, name) + getattr(later, name))

    def _merge_rows(self, later: "StudyTally") -> None:
        for role, columns in self.columns.items():
            for column, other in zip(columns, later.columns[role], strict=True):
                column.merge(other)
        # Each tally numbers the values of a role in the order in which it saw them.
        places = {
            "instrument": self.instrument.merge(later.instrument),
            "treatment": self.treatment.merge(later.treatment),
        }
        z, treated = ([1, 0] if each[:1].any() else [0, 1] for each in places.values())
        self._add_moments(later.n_outcomes, later.outcome_mean, later.outcome_squares)
        self.outcome_values |= later.outcome_values
        self.outcomes.merge(later.outcomes, z)
        self.counts += later.counts[np.ix_(z, treated)]
        self.weighted_rows += later.weighted_rows[z]
        self.weights_by_z += later.weights_by_z[z]
        self.squares_by_z += later.squares_by_z[z]
        self.propensity_is_half &= later.propensity_is_half
        self._add_clusters(later.clusters[place] for place in z)
        if self.general and later.general:
            self.general.merge(later.general)
        if self.dose and later.dose:
            self.dose.values.merge(later.dose.values)
        if self.fixed_effects and later.fixed_effects:
            self.fixed_effects.merge(later.fixed_effects)
        if self.copies and later.copies:
            self.copies.merge(later.copies)
        if self.strata and later.strata:
            n_values = len(self.general.seen) if self.general else 0
            self.strata.merge(later.strata, z == [1, 0], n_values)
        roles, layout = later.sample["roles"].copy(), later.sample["layout"].copy()
        for role in (role for role in places if len(places[role])):
            roles[role] = places[role][roles[role].astype(int)].astype(roles[role].dtype)
        for way, unit in UNITS.items():
            layout[unit] += 0 if way in self.names else self.n_given
        self._keep_sample(later.sample | {"roles": roles, "layout": layout}, later._priorities)

    @property
    def is_binary(self) -> bool:
        """Whether the instrument and the treatment both are."""
        return not self.general and self.treatment_type == "binary"

    @property
    def is_weighted(self) -> bool:
        return "weight" in self.names

    @property
    def total_weight(self) -> float:
        return float(self.weights_by_z.sum())

    @property
    def n_clusters(self) -> int | None:
        count = len(pd.unique(np.concatenate(self.clusters)))
        return min(count, MOST_CLUSTERS) if "cluster" in self.names else None

    @property
    def table(self) -> str:
        """The counts by instrument and treatment, as a sentence."""
        if not self.is_binary:
            return ""
        cells = sorted(
            f"instrument {z} and treatment {choice}: {self.counts[row, column]:,}"
            for row, z in enumerate(self.instrument.quoted)
            for column, choice in enumerate(self.treatment.quoted)
        )
        return f"Rows with {'; '.join(cells)}."

    def encoder(self, role: str, notes: list[str]) -> Encoder:
        """Of the covariates or of the controls. Warnings are added to ``notes``."""
        sample = self.sample[role]
        parts = tuple(seen.column(sample[seen.name], notes) for seen in self.columns[role])
        return Encoder(parts, role, self.numbered[role])

    def _add_treatment(self, study: Study) -> np.ndarray:
        if isinstance(self.treatment, ArmTally):
            return self.treatment.add_study(study)
        return self.dose.add(study) if self.dose else self.treatment.add(study.treatment)

    def _add_outcome(self, outcome: np.ndarray) -> None:
        if np.abs(outcome).max() > 1e100:
            subject = self.subjects["outcome"]
            raise InputError(
                f"{subject} has values beyond 1e100. Rescale it or make them missing.",
                column=column_of(subject),
            )
        mean = float(outcome.mean())
        self._add_moments(len(outcome), mean, float(np.square(outcome - mean).sum()))
        for values in (outcome[:100], outcome):
            if len(self.outcome_values) <= 2:
                self.outcome_values.update(pd.unique(values)[:3].tolist())

    def _add_moments(self, count: int, mean: float, squares: float) -> None:
        """Merging centred sums keeps the outcome's spread exact under a large offset."""
        earlier, self.n_outcomes = self.n_outcomes, self.n_outcomes + count
        shift, share = mean - self.outcome_mean, float(count / max(earlier + count, 1))
        self.outcome_squares += squares
        self.outcome_squares += shift**2 * earlier * share
        self.outcome_mean += shift * share

    def _add_clusters(self, by_z: Iterable[np.ndarray]) -> None:
        for place, new in enumerate(by_z):
            if len(seen := self.clusters[place]) < MOST_CLUSTERS:
                self.clusters[place] = pd.unique(np.concatenate([seen, new]))

    def _add_sample(self, study: Study, treated: np.ndarray, z: np.ndarray) -> None:
        """Keep the rows of lowest random priority: a uniform sample, however pieces are sorted."""
        priorities = self._random.random(len(study))
        rows = _lowest(priorities)
        roles = {"outcome": study.outcome.to_numpy(), "treatment": treated, "instrument": z}
        sample = {
            "covariate": study.covariates.iloc[rows],
            "control": study.controls.iloc[rows],
            "instrument": study.instruments.iloc[rows],
            "absorbed": study.absorbed.iloc[rows],
            "roles": pd.DataFrame({role: values[rows] for role, values in roles.items()}),
        }
        own = self.n_given - study.n_given + (rows if study.source is None else study.source[rows])
        units = {unit: getattr(study, way) for way, unit in UNITS.items()}
        layout = {k: own if v is None else cluster_codes(v.iloc[rows]) for k, v in units.items()}
        strata = study.stratum
        layout["stratum"] = 0 * rows if strata is None else cluster_codes(strata.iloc[rows])
        layout["propensity"] = study.known.get("propensity", np.zeros(len(study)))[rows]
        layout |= {} if study.running is None else {"distance": study.distance[rows]}
        sample["layout"] = pd.DataFrame(layout | {"weight": study.weights[rows]})
        self._keep_sample(sample, priorities[rows])

    def _keep_sample(self, sample: dict[str, pd.DataFrame], priorities: np.ndarray) -> None:
        self._priorities = np.concatenate([self._priorities, priorities])
        if self.sample:
            kept = _lowest(self._priorities)
            self._priorities = self._priorities[kept]
            sample = {
                key: pd.concat([self.sample[key], table], ignore_index=True).iloc[kept]
                for key, table in sample.items()
            }
        self.sample = sample


def _lowest(priorities: np.ndarray) -> np.ndarray:
    if len(priorities) <= SAMPLE_ROWS:
        return np.arange(len(priorities))
    return np.sort(np.argpartition(priorities, SAMPLE_ROWS)[:SAMPLE_ROWS])
