"""From a config's ``data`` section to the study that it describes."""

import copy
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.commands import rules
from ivdl_torch.commands.config import MAIN_ROLES, RULED_ROLES, Config, Data
from ivdl_torch.commands.watching import Watch
from ivdl_torch.datasets import load_frame
from ivdl_torch.errors import InputError, suggestion
from ivdl_torch.files.folders import table_files
from ivdl_torch.files.reading import read_pieces, read_share, read_table, table_fingerprint
from ivdl_torch.files.tables import Share
from ivdl_torch.files.value_labels import as_read
from ivdl_torch.settings import AMOUNTS
from ivdl_torch.study.inputs import as_numbers, describe
from ivdl_torch.study.layout import cluster_roles, count_losses, stratum_role
from ivdl_torch.study.roles import Study, gather_study

MOST_BYTES, MOST_ROWS = 2 * 10**8, 10**6


class Source:
    """A config's table, which can be gone through any number of times.

    Attributes:
        reading: How each column of the file was read.
        left_out: Number of rows that ``keep_rows`` leaves out.
        treated_value: The treatment's value that means treated, as the studies spell it.
        reference_arm: Likewise, of arms.
        share: The rows that this process streams, if not all. Set it before the first pass.
        is_one_of_several: Whether the run has other outcomes too.
    """

    def __init__(self, config: Config, is_one_of_several: bool = False) -> None:
        self.data = data = config.data
        self.is_one_of_several, self._cost = is_one_of_several, config.cost
        self._versions, self._model = _versions(data), config.model
        self.share: Share | None = None
        self._first_row = self._n_read = 0
        first = next(self._pieces(data.columns()))
        self.reading = first.attrs.pop("reading", {})
        self.labels = first.attrs.pop("labels", {}) | data.labels
        self._whole = None if data.stream else first
        self.data = data = rules.in_terms_of(self.reading, data)
        self._watch: Watch | None = None
        ruled = rules.columns_to_survey(data)
        found = rules.survey(self._frames(ruled), data) if ruled else rules.Survey()
        self.left_out, self.treated_value = found.left_out, found.treated_value
        how, self.reference_arm = self.reading.get(data.column("treatment"), {}), None
        if (named := config.model.treated_value) is not None:
            self.treated_value = as_read(named, how)
        if (named := config.model.reference_arm) is not None:
            self.reference_arm = as_read(named, how)

    def for_prediction(self) -> dict[str, Any]:
        """What a saved model keeps, so that the predict command reads a file as this one was."""
        columns = {name: how for name, how in self.reading.items() if name in self.data.covariates}
        is_log = isinstance(self.data.treatment, dict) and "log" in self.data.treatment
        return {"columns": columns, "id": self.data.id, "log_dose": is_log, "cost": self._cost}

    def studies(self) -> Iterator[Study]:
        data = self.data
        watch = None if self._watch else Watch(data)  # Once is enough.
        for frame in self._frames(data.columns()):
            try:
                rows = rules.kept_rows(frame, data)
                study = self._with_losses(self._study(rows), frame, rows)
                if watch:
                    used = rows if study.kept is None else rows[study.kept]
                    self._check_costs(used)
                    watch.add(used)
                yield study
            except InputError as error:
                if not self.data.stream or frame.empty:
                    raise
                # The message counts the rows of this piece alone.
                span = f"{frame.index[0] + 1:,} to {frame.index[-1] + 1:,}"
                raise error.reworded(f"In data rows {span}: {error}") from None
        self._watch = self._watch or watch

    def _check_costs(self, rows: pd.DataFrame) -> None:
        if isinstance(self._cost, str):
            subject = describe("cost", self._cost)
            if not np.isfinite(as_numbers(rows[self._cost], subject)).all():
                raise InputError(f"{subject} is missing in some rows.", column=self._cost)

    def fingerprint(self) -> str | None:
        """Of a table that can be streamed in shares."""
        data = self.data
        if not data.stream:
            return None
        return table_fingerprint(str(data.path), columns=list(data.columns()), **data.file_options)

    def first_outcomes(self) -> pd.Series:
        name = self.data.column("outcome")
        return next(self._frames([name]))[name]

    def whole(self) -> "Source":
        """The same table, without regard to any share."""
        whole = copy.copy(self)
        whole.share, whole._first_row = None, 0
        return whole

    def start_again(self) -> None:
        """Forget any share, and what it showed."""
        self.share = self._watch = None

    def conclude(self, gather: Callable[[Any], list[Any]]) -> None:
        """After a pass: warn of what all the shares showed, and learn where this one starts."""
        own = self._watch, self._n_read
        watches, counts = zip(*(gather(own) if self.share else [own]), strict=True)
        for later in watches[1:]:
            watches[0].merge(later)
        watches[0].warn()
        self._first_row = sum(counts[: self.share.number]) if self.share else 0

    def _with_losses(self, study: Study, frame: pd.DataFrame, kept: pd.DataFrame) -> Study:
        """A rule on the outcome or the treatment loses rows as a gap in them does."""
        data = self.data
        after = {*map(data.column, ("outcome", "treatment"))} - {*data.behind("instrument")}
        if not (after := after & data.keep_rows.keys()) or isinstance(data.instrument, list):
            return study
        rows = rules.kept_rows(frame, data, but=after)
        roles = {"instrument": self._role(rows, "instrument")}
        roles |= cluster_roles(rules.clusters_of(rows, data)) | stratum_role(rows[data.strata])
        roles |= {"frequency": rows[data.frequency_weight]} if data.frequency_weight else {}
        used = kept.index if study.kept is None else kept.index[study.kept]
        losses = count_losses(roles, ~rows.index.isin(used))
        return replace(study, losses=losses, lost_for=(*study.lost_for, *sorted(after)))

    def rows_used(self) -> Iterator[pd.DataFrame]:
        """The rows that the studies hold, indexed by their position in the table.

        Several outcomes may each drop others, so they get all that ``keep_rows`` keeps.
        """
        for frame in self._frames(self.data.columns()):
            rows = rules.kept_rows(frame, self.data)
            may_drop = self.data.drop_missing and not self.is_one_of_several
            kept = self._study(rows).kept if may_drop else None
            yield rows if kept is None else rows[kept]

    def _frames(self, columns: Collection[str]) -> Iterator[pd.DataFrame]:
        if self._whole is not None:
            yield self._whole
            return
        start = 0
        for frame in self._pieces(columns):
            self.reading |= frame.attrs.pop("reading")  # A late piece may show a decimal mark.
            frame.attrs.pop("labels")
            frame.index += self._first_row + start
            start += len(frame)
            yield frame
        self._n_read = start
        if _versions(self.data) != self._versions:
            raise InputError(f"{self.data.path} changed while it was being read.")

    def _pieces(self, columns: Collection[str]) -> Iterator[pd.DataFrame]:
        if self.data.dataset:
            return iter([_built_in(self.data, columns, self._model.random_state or 0)])
        return _read(self.data, columns, self._model.treatment_type in AMOUNTS, self.share)

    def _study(self, frame: pd.DataFrame) -> Study:
        data, propensity = self.data, self.data.instrument_propensity
        instrument = None
        if isinstance(data.instrument, list):
            instrument = frame[data.instrument]
        elif not data.running:
            instrument = self._role(frame, "instrument")
        study = gather_study(
            frame[data.covariates],
            self._role(frame, "outcome"),
            treatment=self._role(frame, "treatment"),
            instrument=instrument,
            running=frame.get(data.running),
            cutoff=data.cutoff,
            controls=frame[data.controls],
            sample_weight=frame.get(data.weight),
            frequency_weight=frame.get(data.frequency_weight),
            groups=rules.clusters_of(frame, data),
            strata=frame[data.strata],
            absorb=frame[data.absorb],
            instrument_propensity=frame[propensity] if isinstance(propensity, str) else propensity,
            event=self._role(frame, "event") if data.event else None,
            drop_missing=data.drop_missing,
            missing_outcomes=self._model.missing_outcomes,
        )
        if self.is_one_of_several:
            study = replace(study, origin=pd.Series(frame.index[study.places]))
        named = {role: self.labels.get(data.column(role)) for role in MAIN_ROLES}
        derived = {
            self._title(role, data.column(role)): self._title(role, label, is_label=True)
            for role, label in named.items()
            if label
        }
        return replace(study, labels=self.labels | derived)

    def _title(self, role: str, name: str, is_label: bool = False) -> str:
        """What a role is called, given what its column is."""
        rule = getattr(self.data, role)
        is_plain = role == "treatment" and self.treated_value is not None
        return name if is_plain else title_of(rule, name, is_label)

    def _role(self, frame: pd.DataFrame, role: str) -> pd.Series:
        rule, series = getattr(self.data, role), frame[self.data.column(role)]
        if role == "treatment" and (isinstance(rule, str) or self.treated_value is not None):
            if isinstance(series.dtype, pd.CategoricalDtype):  # keep_rows may have left an arm out.
                series = series.astype(object)
            return series.convert_dtypes()  # Pieces hold floats, but the label is 1, not 1.0.
        if isinstance(rule, str):
            return series
        name = self._title(role, str(series.name))
        if "log" in rule:
            return pd.Series(rules.logarithm(series, role), frame.index, name=name)
        return pd.Series(rules.matches(series, rule, role), frame.index, name=name).astype("Int8")


def title_of(rule: Any, name: str, is_label: bool = False) -> str:
    """What a column is called under a role's rule."""
    if not isinstance(rule, dict):
        return name
    if "log" in rule:
        return f"log {name}"
    if is_label and isinstance(rule.get("value"), list):
        return f"{name} = {' or '.join(map(str, rule['value']))}"
    return f"{name} > {rule['above']}" if "above" in rule else f"{name} = {rule['value']}"


def piece_rows(columns: Collection[str]) -> int:
    """Rows in a piece, so that a wide table takes no more memory than a narrow one."""
    return 2**22 // max(len(columns), 32)


def is_large(data: Data) -> bool:
    """Whether a pass that is not needed for the fit would keep the user waiting."""
    if data.path is None:
        return (data.rows or 0) > MOST_ROWS
    # A Delta table's own files are only its log.
    files = {*table_files(Path(data.path)), *Path(data.path).rglob("*")}
    return sum(file.stat().st_size for file in files if file.is_file()) > MOST_BYTES


def _read(
    data: Data, columns: Collection[str], is_dose: bool, share: Share | None
) -> Iterator[pd.DataFrame]:
    """The file, whole or in pieces. A fault in a column also names that column's role."""
    path, how = str(data.path), _how_to_read(data, is_dose)
    how["columns"] = list(columns)
    how["numeric"] = [name for name in how["numeric"] if name in columns]
    try:
        if share:
            yield from read_share(path, share, rows=piece_rows(data.columns()), **how)
        elif data.stream:
            yield from read_pieces(path, rows=piece_rows(data.columns()), **how)
        else:
            yield read_table(path, **how)
    except InputError as error:
        key = data.columns().get(error.column or "")
        role = f" The config names it in data.{key}." if key else ""
        raise error.reworded(f"{error}{role}") from None


def _how_to_read(data: Data, is_dose: bool) -> dict[str, Any]:
    """What the roles say about the columns. An id or a cluster with another role is read for it."""
    amounts = [data.outcome, data.weight, data.frequency_weight, data.instrument_propensity]
    amounts += [data.running]
    amounts += [
        column for column, rule in rules.rules_of(data).values() if {"above", "log"} & {*rule}
    ]
    amounts += data.behind("treatment") * is_dose
    main = [name for role in RULED_ROLES for name in data.behind(role)]
    others = [*main, *data.covariates, *data.controls, *amounts, None]
    groups = [*data.clusters, *data.strata, *data.absorb]
    return {
        "numeric": [
            name for name in data.columns() if name in amounts and name not in data.categorical
        ],
        "categorical": data.categorical + [name for name in groups if name not in others],
        "verbatim": [] if data.id in (*others, *groups, *data.keep_rows) else [data.id],
        "missing_values": data.missing_values,
        **data.file_options,
    }


def _versions(data: Data) -> dict[Path, int]:
    """When each streamed file was last written. Every pass must find the same rows."""
    files = table_files(Path(str(data.path)).expanduser()) if data.stream else []
    return {file: file.stat().st_mtime_ns for file in files if file.is_file()}


def _built_in(data: Data, columns: Collection[str], random_state: int) -> pd.DataFrame:
    frame = load_frame(str(data.dataset), data.rows, random_state)
    for name in columns:
        if name not in frame:
            hint = suggestion(name, frame.columns) or f" It has {', '.join(frame.columns)}."
            raise InputError(
                f"The dataset {data.dataset} has no column {name!r}.{hint}", column=name
            )
    return frame.astype(dict.fromkeys(data.categorical, "category"))
