"""What a config may say, and its checks. Imports nothing heavy, so mistakes surface at once."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from ivdl_torch.commands import entries
from ivdl_torch.commands.trainer_section import check_trainer
from ivdl_torch.errors import InputError
from ivdl_torch.files.options import FileOptions
from ivdl_torch.settings import AMOUNTS, Settings, check_number
from ivdl_torch.urls import is_url, without_secrets

OUTPUT_COLUMNS = ("effect", "lower", "upper", "compliance_floored")
MAIN_ROLES = ("outcome", "treatment", "instrument")
RULED_ROLES = (*MAIN_ROLES, "event")
LISTS = ("covariates", "controls", "categorical", "strata", "absorb")
# What takes the place of a role that cannot be used, while other mistakes are looked for.
STAND_INS = {role: f"<no {role}>" for role in MAIN_ROLES}


@dataclass(frozen=True)
class Data(FileOptions):
    """The table, and the role of each column.

    Args:
        path: The data file, or a folder of its parts: a path, or a URL such as s3://bucket/key.
        dataset: A built-in study or simulation, in place of a path.
        rows: Number of rows to draw from a simulation.
        outcome: The outcome's column, or {column: wage, log: true}, or a rule as below, or a list
            of several.
        event: Column that is true where the outcome is an event's time and false where that is
            censored, or a rule such as {column: status, value: 2}.
        treatment: A column, or {column: children, above: 2}, or {column: arm, value: drug}. A
            dose may have log: true.
        instrument: The instrument's column, a rule as for the treatment, or several columns.
        running: In place of an instrument, the column of a regression discontinuity's score.
        cutoff: The value of that column from which the rule changes.
        covariates: Columns that the effect may vary with, such as [age, income].
        controls: Columns that enter the nuisance models only.
        weight: Column of sampling weights.
        frequency_weight: Column that counts the identical rows that each one stands for.
        cluster: Column whose equal values mark rows that are not independent, or two columns,
            or {column: household, within: site} if its labels start again in each site.
        strata: Column within whose values the instrument was drawn, or several to combine.
        absorb: Columns whose levels have additive fixed effects, such as [state, year].
        id: Column that is copied to the effects file.
        instrument_propensity: The known chance that the instrument is 1: a number or a column.
        categorical: Columns whose numbers are labels.
        labels: What the report calls columns, such as {inc: Income}. The file's own by default.
        keep_rows: Use only the rows that match: {wed: 1, age: {above: 20}, inc: {missing: false}}.
        missing_values: More cells that mean missing, such as [-99, refused] or {age: [999]}.
        drop_missing: Leave out rows with no outcome, treatment, instrument, weight or group.
        stream: Read the data in pieces, for a table larger than memory.
    """

    path: str | None = None
    dataset: str | None = None
    rows: int | None = None
    outcome: Any = None
    event: Any = None
    treatment: Any = None
    instrument: Any = None
    running: str | None = None
    cutoff: float | None = None
    covariates: Any = None
    controls: Any = None
    weight: str | None = None
    frequency_weight: str | None = None
    cluster: Any = None
    strata: Any = None
    absorb: Any = None
    id: str | None = None
    instrument_propensity: Any = None
    categorical: Any = None
    labels: Any = None
    keep_rows: Any = None
    missing_values: Any = None
    drop_missing: bool = False
    stream: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if (running := entries.optional_name("data.running", self.running)) is not None:
            if self.instrument not in (None, running, STAND_INS["instrument"]):
                raise InputError("data.running takes the place of data.instrument. Give only one.")
            object.__setattr__(self, "instrument", running)  # It is the column behind that.
        for key, tidy in _TIDIERS.items():
            object.__setattr__(self, key, tidy(f"data.{key}", getattr(self, key)))
        if (self.path is None) == (self.dataset is None):
            raise InputError("Give one of data.path (a file) and data.dataset (a built-in name).")
        if self.path is not None and self.rows is not None:
            raise InputError("data.rows is for simulations. Use data.keep_rows to select rows.")
        if self.path is None and (self.stream or self.missing_values):
            raise InputError("data.stream and data.missing_values need a data.path.")
        self._check_roles_are_distinct()
        check_id(self.id)

    def column(self, role: str) -> str:
        """The column behind the outcome or the treatment."""
        return self.behind(role)[0]

    def behind(self, role: str) -> list[str]:
        """The columns behind one of the main roles. The treatment has only one."""
        given = getattr(self, role)
        sources = given if isinstance(given, list) else [given] * (given is not None)
        return [each["column"] if isinstance(each, dict) else each for each in sources]

    @property
    def clusters(self) -> list[str]:
        if isinstance(self.cluster, dict):
            return list(dict.fromkeys([self.cluster["column"], *self.cluster["within"]]))
        return entries.name_list("data.cluster", self.cluster)

    @property
    def file_options(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in FILE_KEYS}

    def columns(self) -> dict[str, str]:
        """Each column to read, with the first key that names it."""
        named = [(name, role) for role in RULED_ROLES for name in self.behind(role)]
        named = [(name, "running" if name == self.running else role) for name, role in named]
        for key in ("covariates", "controls", "keep_rows", "categorical", "strata", "absorb"):
            named += [(name, key) for name in getattr(self, key)]
        named += [(name, "cluster") for name in self.clusters]
        for key in ("weight", "frequency_weight", "instrument_propensity", "id"):
            named.append((getattr(self, key), key))
        first_keys = dict(reversed(named))
        return {name: first_keys[name] for name, _ in named if isinstance(name, str)}

    def _check_roles_are_distinct(self) -> None:
        # Treatment and instrument may be one column: a trial in which everyone complies.
        others = {"covariates": self.covariates, "controls": self.controls, "strata": self.strata}
        others["absorb"] = self.absorb
        for role in ("instrument", "treatment", "event", "outcome"):
            for column, (key, names) in product(self.behind(role), others.items()):
                if column in names and (key, role) != ("instrument", "treatment"):
                    noun = "running variable" if column == self.running else role
                    raise InputError(
                        f"The {noun} {column!r} is also in data.{key}. A column has only one role.",
                        column=column,
                    )
            others[role] = self.behind(role)


@dataclass(frozen=True)
class Config:
    """A whole run. Its dump repeats the run."""

    data: Data
    model: Settings = field(default_factory=Settings)
    trainer: dict[str, Any] = field(default_factory=dict)
    output: str = ""
    cost: float | str = 0
    save_rows: bool = False
    budget: float | None = None

    def by_outcome(self) -> list["Config"]:
        """The run of each outcome alone."""
        outcomes = self.data.outcome if isinstance(self.data.outcome, list) else [self.data.outcome]
        return [replace(self, data=replace(self.data, outcome=each)) for each in outcomes]

    def reading(self, table: Path | None) -> "Config":
        """The same run on a local copy of its table, if it has one."""
        return replace(self, data=replace(self.data, path=str(table))) if table else self


def build_config(values: dict[str, Any]) -> Config:
    """Check a config's plain values."""
    _check_keys("", values, Config)
    data, model = (entries.section(key, values.get(key)) for key in ("data", "model"))
    _check_keys("data.", data, Data)
    _check_keys("model.", model, Settings)
    # A fixed seed, so that every process of a run, and every attempt at it, draws the same.
    if model.get("random_state") is None:
        model["random_state"] = 0
    try:
        settings = Settings(**model)
    except InputError as error:
        raise error.reworded(f"model.{error}") from None
    for key in ("treated_value", "reference_arm"):
        if not isinstance(label := getattr(settings, key), entries.SCALAR | None):
            raise InputError(f"model.{key} must be one value, not {label!r}.")
    roles = Data(**data)
    _check_types(roles, settings)
    if isinstance(roles.treatment, dict) and settings.treated_value is not None:
        raise InputError("data.treatment already says who is treated. Remove model.treated_value.")
    trainer = check_trainer(entries.section("trainer", values.get("trainer")))
    output, cost = entries.name("output", values.get("output")), values.get("cost")
    cost = 0 if cost is None else cost
    if cost not in (*roles.covariates, *roles.controls):
        if isinstance(cost, str):
            raise InputError(f"cost must be a number, or a covariate or control, not {cost!r}.")
        cost = entries.amount("cost", cost)
    if (budget := values.get("budget")) is not None:
        check_number("budget", budget, 0, 1)
    kind, is_several = settings.treatment_type, isinstance(roles.outcome, list)
    if (budget or (cost and kind != "curve")) and (kind in AMOUNTS or is_several):
        raise InputError(
            f"{'budget' if budget else 'cost'} is for the rule on whom to treat, and "
            f"{'several outcomes have' if is_several else 'a dose has'} no such rule."
        )
    save_rows = entries.flag("save_rows", values.get("save_rows") or False)
    return Config(roles, settings, trainer, output, cost, save_rows, budget)


def config_values(config: Config) -> dict[str, Any]:
    """The plain values that ``build_config`` turns back into ``config``, less any secrets."""
    values = dataclasses.asdict(config)
    values["data"] = dict(sorted(values["data"].items(), key=lambda item: item[0] in FILE_KEYS))
    values["data"] |= {"instrument": None} if config.data.running else {}
    return _public(values)


def _public(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _public(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_public(each) for each in value]
    return without_secrets(value) if is_url(value) else value


def check_id(name: str | None) -> None:
    if name in OUTPUT_COLUMNS:
        raise InputError(
            f"The id column cannot be named {name!r}: the effects file uses that name."
        )


def _check_types(data: Data, settings: Settings) -> None:
    if isinstance(data.instrument, list) and settings.instrument_type == "binary":
        raise InputError(
            "data.instrument has several columns. Set model.instrument_type: general.",
            key="instrument_type",
        )
    for role, amount in (("treatment", "dose"), ("instrument", "general")):
        rule, kind = getattr(data, role), getattr(settings, f"{role}_type")
        if isinstance(rule, dict) and "log" in rule and kind not in (amount, "curve"):
            raise InputError(
                f"data.{role}.log needs model.{role}_type: {amount}.", key=f"{role}_type"
            )
        if isinstance(rule, dict) and "log" not in rule and kind in (*AMOUNTS, "arms"):
            raise InputError(
                f"data.{role} has a rule that makes it 0/1, but its type is {kind}.",
                key=f"{role}_type",
            )


def _names(kind: type) -> list[str]:
    return [entry.name for entry in dataclasses.fields(kind)]


def _check_keys(prefix: str, given: Collection[str], kind: type) -> None:
    sections = {"data": Data, "model": Settings}
    homes = {key: f"{name}.{key}" for name, each in sections.items() for key in _names(each)}
    entries.check_keys(prefix, given, _names(kind), homes)


FILE_KEYS = _names(FileOptions)
_TIDIERS = {
    **dict.fromkeys(("path", "dataset", "weight", "id", "sheet"), entries.optional_name),
    **dict.fromkeys(("frequency_weight", "running"), entries.optional_name),
    "cutoff": entries.optional_amount,
    "event": entries.optional_role,
    "cluster": entries.clusters,
    "labels": entries.labels,
    **dict.fromkeys(MAIN_ROLES, entries.role),
    **dict.fromkeys(LISTS, entries.name_list),
    **dict.fromkeys(("drop_missing", "stream"), entries.flag),
    "rows": entries.row_count,
    "instrument_propensity": entries.propensity,
    "keep_rows": entries.filters,
    "missing_values": entries.missing_values,
}
