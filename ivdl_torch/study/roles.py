"""Gathers the inputs of a fit into aligned rows, and checks what single rows can show."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ivdl_torch.errors import InputError, suggestion
from ivdl_torch.settings import check_number
from ivdl_torch.study import follow_up, inputs, layout
from ivdl_torch.study.bandwidth import triangular
from ivdl_torch.study.inputs import as_frame, as_series, column_of, count_rows, describe, distinct
from ivdl_torch.study.labels import key_of

MOST_COLUMNS = 2000  # The closed forms' time grows with the square of this.
LOST_EVERY = 20_000  # Of a piece, at most so many rows are looked through for missing outcomes.
ANY_NUMBER = (-np.inf, np.inf)
KNOWN_RANGES = {
    "propensity": (0, 1),
    "outcome_0": ANY_NUMBER,
    "outcome_1": ANY_NUMBER,
    "uptake_0": (0, 1),
    "uptake_1": (0, 1),
    "compliance": (-1, 1),
    "mean_outcome": ANY_NUMBER,
    "preliminary": ANY_NUMBER,
}
ANSWERS = {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0, **dict.fromkeys(inputs.MISSING_WORDS, np.nan)}


@dataclass(frozen=True)
class Study:
    """Aligned rows of a study, in the user's units and labels.

    ``known`` holds nuisance values that need no learning. ``kept`` marks the rows given that were
    not ``dropped``, for the columns in ``lost_for``, and ``index`` is the user's own for them.
    With a ``frequency``, each of those is cut into several rows, and ``source`` says which it was.
    ``instruments`` holds the instrument's columns. If they are several, ``instrument`` is a code
    for their combination. With a ``cutoff``, it says whether ``running`` has reached that, and the
    rows `within` a ``bandwidth`` have a ``source`` too.
    """

    covariates: pd.DataFrame
    controls: pd.DataFrame
    outcome: pd.Series
    treatment: pd.Series
    instrument: pd.Series
    instruments: pd.DataFrame
    absorbed: pd.DataFrame
    weight: pd.Series | None = None
    cluster: pd.Series | None = None
    second_cluster: pd.Series | None = None
    stratum: pd.Series | None = None
    frequency: pd.Series | None = None
    running: pd.Series | None = None
    cutoff: float | None = None
    bandwidth: float | None = None
    event: pd.Series | None = None
    time: pd.Series | None = None  # Over the horizon, once `up_to_horizon` has cut the study.
    observed: pd.Series | None = None  # Whether the outcome is, if some may not be.
    origin: pd.Series | None = None  # With several outcomes, each row's place in the table.
    known: dict[str, np.ndarray] = field(default_factory=dict)
    kept: np.ndarray | None = None
    index: pd.Index | None = None
    source: np.ndarray | None = None
    n_given: int = 0
    dropped: int = 0
    losses: pd.DataFrame | None = None  # As `count_losses` gives them, if rows may be dropped.
    lost_for: tuple[str, ...] = ()
    lost_rows: pd.DataFrame | None = None  # A sample of those dropped, by role.
    labels: Mapping[str, str] = field(default_factory=dict)  # What to call columns, by name.

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def places(self) -> np.ndarray:
        """Where each row was among those given."""
        kept = np.arange(self.n_given) if self.kept is None else np.flatnonzero(self.kept)
        return kept if self.source is None else kept[self.source]

    @property
    def copies(self) -> np.ndarray:
        return np.ones(len(self)) if self.frequency is None else self.frequency.to_numpy()

    @property
    def weights(self) -> np.ndarray:
        weights = self.copies if self.weight is None else self.copies * self.weight.to_numpy()
        return weights * triangular(self.distance / self.bandwidth) if self.bandwidth else weights

    @property
    def distance(self) -> np.ndarray:
        """The running variable less the cutoff."""
        assert self.running is not None
        return self.running.to_numpy() - self.cutoff

    def within(self, bandwidth: float) -> "Study":
        """The rows that the kernel gives any weight. Losses far from the cutoff do no harm."""
        rows = np.flatnonzero(abs(self.distance) < bandwidth)
        near: dict[str, Any] = {
            name: each.iloc[rows].reset_index(drop=True)
            for name, each in vars(self).items()
            if isinstance(each, pd.Series | pd.DataFrame) and name not in ("losses", "lost_rows")
        }
        source = rows if self.source is None else self.source[rows]
        return replace(
            self,
            **near,
            source=source,
            bandwidth=bandwidth,
            losses=None,
            lost_for=(),
            lost_rows=None,
        )


Pieces = Callable[[], Iterable[Study]]


def gather_study(
    X: Any,
    y: Any,
    *,
    treatment: Any,
    instrument: Any = None,
    controls: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    instrument_propensity: Any = None,
    nuisance_values: Any = None,
    strata: Any = None,
    frequency_weight: Any = None,
    running: Any = None,
    cutoff: Any = None,
    absorb: Any = None,
    event: Any = None,
    drop_missing: bool = False,
    missing_outcomes: str = "refuse",
) -> Study:
    """Align the arguments of ``fit``. What needs the whole data is checked after the tally."""
    y, event = follow_up.time_and_event(y, event)
    given, derived = {"outcome": y, "treatment": treatment}, {}
    given |= {} if event is None else {"event": event}
    if running is not None or cutoff is not None:
        others = {"instrument": instrument, "strata": strata, "nuisance_values": nuisance_values}
        others |= {"instrument_propensity": instrument_propensity, "absorb": absorb}
        _check_cutoff(running, cutoff, others)
        derived = _cut(running, cutoff)
        given["running"], instrument = running, derived["instrument"]
    elif instrument is None:
        raise InputError("A fit needs an instrument, or running and cutoff in its place.")
    given["instrument"] = instrument if running is None else running
    optional = {"weight": sample_weight, "frequency": frequency_weight}
    given |= {role: data for role, data in optional.items() if data is not None}
    instruments = as_frame(instrument, "The instrument", "instrument")
    if instruments.columns.has_duplicates:
        raise InputError("Two of the instrument's columns have the same name.")
    joint = None
    if instruments.shape[1] > 1:
        joint = layout.as_one_column(instruments, "instrument", allows_gaps=True)
    single = given | (derived if joint is None else {"instrument": joint})
    roles = {role: as_series(data, role) for role, data in single.items()}
    roles |= layout.cluster_roles(groups) | layout.stratum_role(strata)
    given |= {"cluster": groups, "second_cluster": groups, "stratum": strata}
    n_rows = len(roles["outcome"])

    empty = pd.DataFrame(index=range(n_rows))
    tables = {
        "covariates": empty if X is None else as_frame(X, "X"),
        "controls": empty if controls is None else as_frame(controls, "controls", "control"),
    }
    values = _known_values(instrument_propensity, nuisance_values)
    absorbed = empty if absorb is None else layout.absorbed_columns(absorb)
    if absorbed.shape[1]:
        _check_absorbing("stratum" in roles, bool(values))
        roles["absorbed"], given["absorbed"] = layout.as_one_column(absorbed, "absorbed"), absorb
        if isinstance(absorb, list | tuple):  # Any series among them must line up with the rest.
            given["absorbed"] = next((each for each in absorb if isinstance(each, pd.Series)), None)
    known = {key: _per_row(data, key, n_rows) for key, data in values.items()}
    _check_aligned(roles | tables | known, given | {"covariates": X, "controls": controls} | values)

    roles |= {key: _answers(roles[key], key) for key in ("outcome", "event") if key in roles}
    if missing_outcomes == "model":
        if event is not None:
            raise InputError(
                "event takes no missing_outcomes: a time to an event is fitted alone, and "
                "where it is not known, give the time of the last contact."
            )
        roles |= follow_up.with_gaps_marked(roles["outcome"])
    roles |= {role: _numbers(roles[role], role) for role in optional if role in roles}
    for name, column in () if drop_missing else absorbed.items():  # An error names the one column.
        _complete_rows({"outcome": roles["outcome"], "absorbed": column.rename(name)}, False)
    kept, lost_for = _complete_rows(roles, drop_missing)
    is_lost = np.zeros(n_rows, bool) if kept is None else ~kept
    losses = layout.count_losses(roles, is_lost) if drop_missing else None
    by_role = {"covariate": tables["covariates"], "control": tables["controls"]}
    by_role |= {"instrument": instruments, "absorbed": absorbed}
    lost_rows = _sample_of_lost(roles | known, by_role) if drop_missing else None
    rows, source = None if kept is None else np.flatnonzero(kept), None
    n_given = n_rows if rows is None else len(rows)

    def select(data: Any) -> Any:
        return (data if rows is None else data.iloc[rows]).reset_index(drop=True)

    if "frequency" in roles:
        source, copies = layout.cut_counts(select(roles["frequency"]))
        rows = source if rows is None else rows[source]

    roles = {role: select(series) for role, series in roles.items() if role != "absorbed"}
    if source is not None:
        roles["frequency"] = pd.Series(copies, name=roles["frequency"].name)
    covariates, extra = _check_columns(
        select(tables["covariates"]), select(tables["controls"]), roles
    )
    if joint is None:
        instruments = roles["instrument"].to_frame(roles["instrument"].name or "instrument")
    else:
        instruments = select(instruments)
        for _, column in instruments.items():
            _check_apart("instrument", column, {"covariates": covariates, "controls": extra})
    if "event" in roles:
        follow_up.check_events(roles["event"])
    if "weight" in roles and (negative := int((roles["weight"] < 0).sum())):
        subject = describe("weight", roles["weight"].name)
        raise InputError(
            f"{subject} is negative in {count_rows(negative)}; it must be 0 or more.",
            column=column_of(subject),
        )
    main = X, y, treatment, given["instrument"]
    indexed = [each for each in main if isinstance(each, pd.Series | pd.DataFrame)]
    return Study(
        covariates,
        extra,
        instruments=instruments,
        absorbed=select(absorbed if absorbed.shape[1] else empty),
        **roles,
        cutoff=None if cutoff is None else float(cutoff),
        known={key: _check_known(key, select(series)) for key, series in known.items()},
        kept=kept,
        index=indexed[0].index[slice(None) if kept is None else kept] if indexed else None,
        source=source,
        n_given=n_given,
        dropped=n_rows - n_given,
        losses=losses,
        lost_for=lost_for,
        lost_rows=lost_rows,
        labels=_labels(X, controls, *given.values()),
    )


def _sample_of_lost(
    roles: dict[str, pd.Series], tables: dict[str, pd.DataFrame]
) -> pd.DataFrame | None:
    """Of the rows without an outcome or a treatment: one in so many, so that pieces weigh alike."""
    lacks_outcome = roles["outcome"].isna().to_numpy()
    is_lost = lacks_outcome | roles["treatment"].isna().to_numpy()
    is_lost &= roles["instrument"].notna().to_numpy()
    if not len(rows := np.flatnonzero(is_lost)[:: 1 + len(is_lost) // LOST_EVERY]):
        return None
    sample = {role: each.iloc[rows] for role, each in tables.items()}
    codes = {
        key: layout.cluster_codes(roles[role].iloc[rows]) if role in roles else 0 * rows
        for key, role in {"stratum": "stratum", "unit": "cluster"}.items()
    }
    propensity = roles["propensity"].fillna(0).to_numpy()[rows] if "propensity" in roles else 0.0
    marks = {"propensity": propensity, "lacks_outcome": lacks_outcome[rows]}
    sample["layout"] = pd.DataFrame(codes | marks)
    return pd.concat({k: each.reset_index(drop=True) for k, each in sample.items()}, axis=1)


def _check_cutoff(running: Any, cutoff: Any, others: dict[str, Any]) -> None:
    if running is None or cutoff is None:
        raise InputError("Give running and cutoff together: a column, and where the rule cuts it.")
    check_number("cutoff", cutoff, -np.inf, np.inf)
    for name, data in others.items():
        if data is not None and np.size(data):
            raise InputError(
                f"A cutoff takes no {name}: the side of it is the instrument, and needs no model. "
                "Columns that explain the outcome can be controls."
            )


def _check_absorbing(has_strata: bool, has_known_values: bool) -> None:
    if has_strata:
        raise InputError(
            "Give strata or absorb, not both. Strata can be absorbed as one more column, with a "
            "label for each of them.",
            key="absorb",
        )
    if has_known_values:
        raise InputError(
            "absorb takes no instrument_propensity or nuisance_values: the instrument's mean is "
            "fitted with the fixed effects.",
            key="absorb",
        )


def _cut(running: Any, cutoff: float) -> dict[str, pd.Series]:
    """The running variable as numbers, and the instrument, which is 1 from the cutoff on."""
    numbers = _numbers(as_series(running, "running"), "running")
    with np.errstate(over="ignore"):
        if numbers.equals(numbers.astype(np.float32).astype(float)):  # There 2.3 is 2.2999999523.
            numbers = numbers.mask(numbers == float(np.float32(cutoff)), float(cutoff))
    side = (numbers >= cutoff).astype("Int8").where(np.isfinite(numbers))
    name = f"{numbers.name or 'running'} ≥ {cutoff:.15g}"
    return {"running": numbers, "instrument": side.rename(name)}


def _labels(*given: Any) -> dict[str, str]:
    """Those that `read_table` or the user left in a frame's ``attrs["labels"]``."""
    found = (getattr(each, "attrs", {}).get("labels") for each in given)
    tables = (each for each in found if isinstance(each, Mapping))
    return {str(name): str(label) for table in tables for name, label in table.items()}


def _known_values(propensity: Any, nuisance_values: Any) -> dict[str, Any]:
    if not isinstance(nuisance_values, Mapping | pd.DataFrame | None):
        raise InputError("nuisance_values must be a dict or a frame, with an entry per nuisance.")
    values = {} if nuisance_values is None else dict(nuisance_values.items())
    for key in values:
        if key not in KNOWN_RANGES:
            raise InputError(
                f"nuisance_values has no entry {key!r}; choose from {', '.join(KNOWN_RANGES)}."
                f"{suggestion(key, KNOWN_RANGES)}"
            )
    for stem in ("outcome", "uptake"):
        if (f"{stem}_0" in values) != (f"{stem}_1" in values):
            raise InputError(f"nuisance_values needs both {stem}_0 and {stem}_1, or neither.")
    if propensity is not None:
        if "propensity" in values:
            raise InputError("Give the propensity once: instrument_propensity or nuisance_values.")
        values["propensity"] = propensity
    return values


def _per_row(data: Any, key: str, n_rows: int) -> pd.Series:
    if isinstance(data, Real) or getattr(data, "ndim", None) == 0:
        if key == "propensity" and not 0 < float(data) < 1:
            raise InputError(f"instrument_propensity must be between 0 and 1, not {data}.")
        data = np.full(n_rows, float(data))
    return _numbers(as_series(data, f"known {key}"), f"known {key}")


def _check_known(key: str, series: pd.Series) -> np.ndarray:
    values, (low, high) = series.to_numpy(), KNOWN_RANGES[key]
    if wrong := int((~(np.isfinite(values) & (low <= values) & (values <= high))).sum()):
        source = "instrument_propensity" if key == "propensity" else "nuisance_values"
        span = "infinite" if high == np.inf else f"outside [{low}, {high}]"
        raise InputError(f"The known {key} ({source}) is missing or {span} in {count_rows(wrong)}.")
    return values


def _check_aligned(read: dict[str, Any], given: dict[str, Any]) -> None:
    n_rows = len(read["outcome"])
    for role, data in read.items():
        if len(data) != n_rows:
            raise InputError(
                f"The inputs differ in length: {count_rows(n_rows)} for the outcome, "
                f"{len(data):,} for the {role}."
            )
    indexed = [role for role in read if isinstance(given[role], pd.Series | pd.DataFrame)]
    for role in indexed[1:]:
        if not read[role].index.equals(read[indexed[0]].index):
            raise InputError(
                f"The index of the {indexed[0]} differs from that of the {role}, so their rows "
                "may not match. Take them from one frame, or pass arrays to match by position."
            )


def _numbers(series: pd.Series, role: str) -> pd.Series:
    numbers = inputs.as_numbers(series, describe(role, series.name))
    return pd.Series(numbers, series.index, name=series.name, dtype=np.float64, copy=False)


def _answers(series: pd.Series, role: str) -> pd.Series:
    """The outcome or the event as floats. Yes and no count as 1 and 0."""
    if not types.is_numeric_dtype(series.dtype):
        codes, values = distinct(series, describe(role, series.name))
        answers = [ANSWERS.get(str(key_of(value))) for value in values]
        if None not in answers:
            return pd.Series(np.array([*answers, np.nan])[codes], series.index, name=series.name)
    return _numbers(series, role)


def _complete_rows(
    roles: dict[str, pd.Series], drop_missing: bool
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """Which rows have a value in every role, or ``None`` if all do, and the columns with gaps."""
    kept, gaps = np.ones(len(roles["outcome"]), dtype=bool), []
    for role, series in roles.items():
        subject = describe(role, series.name)
        blank = inputs.is_blank(series, subject)
        if blank.any() and not drop_missing:
            other = ", or missing_outcomes to 'model' to keep them and weigh for them"
            raise InputError(
                f"{subject} is missing or infinite in {count_rows(int(blank.sum()))} of "
                f"{len(blank):,}. Set drop_missing to leave such rows out"
                f"{other * (role == 'outcome' and 'event' not in roles)}.",
                key="drop_missing",
                column=column_of(subject),
            )
        kept &= ~blank
        gaps += [str(series.name or role)] * bool(blank.any())
    return None if kept.all() else kept, tuple(gaps)


def _check_columns(
    covariates: pd.DataFrame, controls: pd.DataFrame, roles: dict[str, pd.Series]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Check the columns' names. A control that repeats a covariate adds nothing and is left out."""
    if (count := covariates.shape[1] + controls.shape[1]) > MOST_COLUMNS:
        raise InputError(
            f"There are {count:,} covariates and controls; the limit is {MOST_COLUMNS:,}."
        )
    tables = {"covariates": covariates, "controls": controls}
    for kind, table in tables.items():
        if (names := table.columns).has_duplicates:
            raise InputError(f"Two {kind} have the name {names[names.duplicated()][0]!r}.")
    for role in ("outcome", "treatment", "instrument"):
        _check_apart(role, roles[role], tables)
        if any(roles[role].name in table.columns for table in tables.values()):
            roles[role].name = None  # It only inherited the name, as from `frame.x + noise`.
    repeated = [name for name in controls.columns if name in covariates.columns]
    for name in repeated:
        if not controls[name].equals(covariates[name]):
            raise InputError(
                f"A covariate and a different control are both named {name!r}.", column=name
            )
    return covariates, controls.drop(columns=repeated) if repeated else controls


def _check_apart(role: str, series: pd.Series, tables: dict[str, pd.DataFrame]) -> None:
    subject = describe(role, series.name)
    for kind, table in tables.items():
        if series.name in table.columns and _is_recoding(series, table[series.name], subject):
            raise InputError(
                f"{subject} is also among the {kind}. Remove it from them.",
                column=column_of(subject),
            )


def _is_recoding(values: pd.Series, column: pd.Series, subject: str) -> bool:
    """Whether the values follow from the column alone, as by a logarithm, threshold or lookup."""
    sources, results = (distinct(series, subject)[0] for series in (column, values))
    pairs = pd.DataFrame({"source": sources, "result": results})[sources >= 0].drop_duplicates()
    if pairs.empty or not pairs["source"].is_unique:
        return False
    if 2 * len(pairs) <= len(column) or not types.is_numeric_dtype(column.dtype):
        return True
    # Anything is a function of a column whose values hardly repeat, so the order must agree too.
    ordered = values.loc[column.dropna().sort_values().index]
    return bool(ordered.is_monotonic_increasing or ordered.is_monotonic_decreasing)
