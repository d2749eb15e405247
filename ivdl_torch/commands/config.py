"""What a config may say, and its checks. Imports nothing heavy, so mistakes surface at once."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from ivdl_torch.commands.trainer_section import check_trainer
from ivdl_torch.data.file_options import FileOptions
from ivdl_torch.errors import InputError, suggestion
from ivdl_torch.settings import Settings, check_count, check_number

SCALAR = str | int | float | bool
RULES = ("value", "above")
OUTPUT_COLUMNS = ("effect", "lower", "upper", "compliance_floored")
MAIN_ROLES = ("outcome", "treatment", "instrument")


@dataclass(frozen=True)
class Data(FileOptions):
    """The table, and the role of each column.

    Args:
        path: The data file, or a folder of Parquet files.
        dataset: A built-in study or simulation, in place of a path.
        rows: Number of rows to draw from a simulation.
        outcome: The outcome's column, or a rule as for the treatment.
        treatment: A column, or {column: children, above: 2}, or {column: arm, value: drug}.
        instrument: The instrument's column, or a rule as for the treatment.
        covariates: Columns that the effect may vary with, such as [age, income].
        controls: Columns that enter the nuisance models only.
        weight: Column of sampling weights.
        cluster: Column whose equal values mark rows that are not independent.
        id: Column that is copied to the effects file.
        instrument_propensity: The known chance that the instrument is 1: a number or a column.
        categorical: Columns whose numbers are labels.
        keep_rows: Use only the rows that match, such as {married: 1, age: {above: 20}}.
        missing_values: More cells that mean missing, such as [-99, refused] or {age: [999]}.
        drop_missing: Leave out rows with no outcome, treatment, instrument, weight or cluster.
        stream: Read the data in pieces, for a table larger than memory.
    """

    path: str | None = None
    dataset: str | None = None
    rows: int | None = None
    outcome: Any = None
    treatment: Any = None
    instrument: Any = None
    covariates: Any = None
    controls: Any = None
    weight: str | None = None
    cluster: str | None = None
    id: str | None = None
    instrument_propensity: Any = None
    categorical: Any = None
    keep_rows: dict[str, Any] | None = None
    missing_values: Any = None
    drop_missing: bool = False
    stream: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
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
        """The column behind the outcome, the treatment or the instrument."""
        source = getattr(self, role)
        return source["column"] if isinstance(source, dict) else source

    def columns(self) -> list[str]:
        """Each column to read."""
        names = [*map(self.column, MAIN_ROLES), *self.covariates, *self.controls]
        names += [self.weight, self.instrument_propensity, self.cluster, self.id]
        names += [*(self.keep_rows or ()), *self.categorical]
        return list(dict.fromkeys(name for name in names if isinstance(name, str)))

    def _check_roles_are_distinct(self) -> None:
        # Treatment and instrument may be one column: a trial in which everyone complies.
        others = {"covariates": self.covariates, "controls": self.controls}
        for role in ("instrument", "treatment", "outcome"):
            column = self.column(role)
            for key, names in others.items():
                if column in names and (key, role) != ("instrument", "treatment"):
                    raise InputError(
                        f"The {role} {column!r} is also in data.{key}. A column has only one role."
                    )
            others[role] = [column]


@dataclass(frozen=True)
class Config:
    """A whole run. Its dump repeats the run."""

    data: Data
    model: Settings = field(default_factory=Settings)
    trainer: dict[str, Any] = field(default_factory=dict)
    output: str = ""


def build_config(values: dict[str, Any]) -> Config:
    """Check a config's plain values."""
    _check_keys("", values, _names(Config))
    data, model = (_section(key, values.get(key)) for key in ("data", "model"))
    _check_keys("data.", data, _names(Data))
    _check_keys("model.", model, _names(Settings))
    # A fixed seed, so that every process of a run, and every attempt at it, draws the same.
    if model.get("random_state") is None:
        model["random_state"] = 0
    try:
        settings = Settings(**model)
    except InputError as error:
        raise InputError(f"model.{error}") from None
    if not isinstance(settings.treated_value, SCALAR | None):
        raise InputError(f"model.treated_value must be one value, not {settings.treated_value!r}.")
    roles = Data(**data)
    if isinstance(roles.treatment, dict) and settings.treated_value is not None:
        raise InputError("data.treatment already says who is treated. Remove model.treated_value.")
    trainer = check_trainer(_section("trainer", values.get("trainer")))
    return Config(roles, settings, trainer, _name("output", values.get("output")))


def config_values(config: Config) -> dict[str, Any]:
    """The plain values that ``build_config`` turns back into ``config``."""
    values = dataclasses.asdict(config)
    values["data"] = dict(sorted(values["data"].items(), key=lambda item: item[0] in FILE_KEYS))
    return values


def check_id(name: str | None) -> None:
    if name in OUTPUT_COLUMNS:
        raise InputError(
            f"The id column cannot be named {name!r}: the effects file uses that name."
        )


def _names(kind: type) -> list[str]:
    return [entry.name for entry in dataclasses.fields(kind)]


def _section(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise InputError(f"{key} must hold keys and values, not {value!r}.")
    return {str(name): item for name, item in (value or {}).items()}


def _check_keys(prefix: str, given: Collection[str], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            homes = [f"data.{name}" for name in _names(Data) if name == key]
            homes += [f"model.{name}" for name in _names(Settings) if name == key]
            hint = f" Did you mean {homes[0]!r}?" if homes else suggestion(key, known)
            hint = hint or f" The keys here are {', '.join(known)}."
            raise InputError(f"The config has an unknown key, {prefix}{key}.{hint}")


def _name(key: str, value: Any) -> str:
    if value is None or value == "":
        raise InputError(f"The config needs a value for {key}.")
    if isinstance(value, bool) or not isinstance(value, SCALAR) or "\0" in str(value):
        raise InputError(f"{key} must be a name, not {value!r}.")
    return str(value)


def _optional_name(key: str, value: Any) -> str | None:
    return None if value is None else _name(key, value)


def _listed(key: str, value: Any) -> list[Any]:
    items = value if isinstance(value, list) else [] if value is None else [value]
    if not all(isinstance(item, SCALAR) for item in items):
        raise InputError(f"{key} must be a value or a list of values, not {value!r}.")
    return items


def _missing_values(key: str, value: Any) -> list[Any] | dict[str, list[Any]]:
    if isinstance(value, dict):
        return {str(name): _listed(f"{key}.{name}", item) for name, item in value.items()}
    return _listed(key, value)


def _name_list(key: str, value: Any) -> list[str]:
    return [_name(key, item) for item in _listed(key, value)]


def _flag(key: str, value: Any) -> bool:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    if str(value).lower() not in words:
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return words[str(value).lower()]


def _rule(key: str, rule: dict[str, Any]) -> dict[str, Any]:
    _check_keys(f"{key}.", rule, RULES)
    if len(rule) != 1:
        raise InputError(f"{key} needs exactly one of 'value' and 'above'.")
    if "above" in rule and (type(rule["above"]) not in (int, float)):
        raise InputError(f"{key}.above must be a number, not {rule['above']!r}.")
    if "value" in rule and not _listed(key, rule["value"]):
        raise InputError(f"{key} needs a value to compare with.")
    return rule


def _role(key: str, value: Any) -> str | dict[str, Any]:
    if not isinstance(value, dict):
        return _name(key, value)
    _check_keys(f"{key}.", value, ("column", *RULES))
    rule = {name: item for name, item in value.items() if name != "column"}
    column = _name(f"{key}.column", value.get("column"))
    return {"column": column, **_rule(key, rule)} if rule else column


def _filters(key: str, value: Any) -> dict[str, Any]:
    filters = _section(key, value)
    for column, rule in filters.items():
        _rule(f"{key}.{column}", as_rule(rule))
    return filters


def as_rule(wanted: Any) -> dict[str, Any]:
    """An entry of ``keep_rows`` in the long form."""
    return wanted if isinstance(wanted, dict) else {"value": wanted}


def _propensity(key: str, value: Any) -> float | str | None:
    if not isinstance(value, str | None):
        check_number(key, value, 0, 1)
    return value


def _row_count(key: str, value: Any) -> int | None:
    if value is not None:
        check_count(key, value, 1, 10**8)
    return value


FILE_KEYS = _names(FileOptions)
_TIDIERS = {
    **dict.fromkeys(("path", "dataset", "weight", "cluster", "id", "sheet"), _optional_name),
    **dict.fromkeys(MAIN_ROLES, _role),
    **dict.fromkeys(("covariates", "controls", "categorical"), _name_list),
    **dict.fromkeys(("drop_missing", "stream"), _flag),
    "rows": _row_count,
    "instrument_propensity": _propensity,
    "keep_rows": _filters,
    "missing_values": _missing_values,
}
