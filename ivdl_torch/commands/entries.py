"""The kinds of entry in a config. Each function checks one, and returns it in its one form."""

import math
from collections.abc import Collection
from typing import Any

from ivdl_torch.errors import InputError, closest
from ivdl_torch.settings import check_count, check_number

SCALAR = str | int | float | bool
RULES = ("value", "above")


def check_keys(
    prefix: str, given: Collection[str], known: Collection[str], homes: dict[str, str] | None = None
) -> None:
    """``homes`` has the full names of keys that belong in another section."""
    for key in given:
        if key not in known:
            meant = (homes or {}).get(key) or closest(key, known)
            hint = f"Did you mean {meant!r}?" if meant else f"The keys here are {', '.join(known)}."
            raise InputError(
                f"The config has an unknown key, {prefix}{key}. {hint}", key=key, meant=meant
            )


def section(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise InputError(f"{key} must hold keys and values, not {value!r}.")
    return {str(label): item for label, item in (value or {}).items()}


def name(key: str, value: Any) -> str:
    if value is None or value == "":
        raise InputError(f"The config needs a value for {key}.")
    if isinstance(value, bool) or not isinstance(value, SCALAR) or "\0" in str(value):
        raise InputError(f"{key} must be a name, not {value!r}.")
    return str(value)


def optional_name(key: str, value: Any) -> str | None:
    return None if value is None else name(key, value)


def listed(key: str, value: Any) -> list[Any]:
    items = value if isinstance(value, list) else [] if value is None else [value]
    if not all(isinstance(item, SCALAR) for item in items):
        raise InputError(f"{key} must be a value or a list of values, not {value!r}.")
    return items


def missing_values(key: str, value: Any) -> list[Any] | dict[str, list[Any]]:
    if isinstance(value, dict):
        return {str(column): listed(f"{key}.{column}", item) for column, item in value.items()}
    return listed(key, value)


def name_list(key: str, value: Any) -> list[str]:
    return [name(key, item) for item in listed(key, value)]


def clusters(key: str, value: Any) -> str | list[str] | dict[str, Any] | None:
    if isinstance(value, dict):
        check_keys(f"{key}.", value, ("column", "within"))
        column = name(f"{key}.column", value.get("column"))
        within = name_list(f"{key}.within", value.get("within"))
        return {"column": column, "within": within} if within else column
    names = name_list(key, value)
    if len(names) > 2:
        raise InputError(f"{key} takes one column or two, not {len(names)}.")
    return names if names[1:] else next(iter(names), None)


def labels(key: str, value: Any) -> dict[str, str]:
    return {column: name(f"{key}.{column}", text) for column, text in section(key, value).items()}


def flag(key: str, value: Any) -> bool:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    if str(value).lower() not in words:
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return words[str(value).lower()]


def _rule(key: str, rule: dict[str, Any]) -> dict[str, Any]:
    check_keys(f"{key}.", rule, RULES)
    if len(rule) != 1:
        raise InputError(f"{key} needs exactly one of 'value' and 'above'.")
    if "above" in rule and (type(rule["above"]) not in (int, float)):
        raise InputError(f"{key}.above must be a number, not {rule['above']!r}.")
    if "value" in rule and not listed(key, rule["value"]):
        raise InputError(f"{key} needs a value to compare with.")
    return rule


def optional_role(key: str, value: Any) -> Any:
    return None if value is None else role(key, value)


def role(key: str, value: Any) -> str | list[Any] | dict[str, Any]:
    if value and isinstance(value, list) and key.endswith("outcome"):
        outcomes = [role(f"{key}[{place}]", each) for place, each in enumerate(value)]
        return outcomes if outcomes[1:] else outcomes[0]
    if value and isinstance(value, list) and key.endswith("instrument"):
        names = list(dict.fromkeys(name_list(key, value)))
        return names if names[1:] else names[0]
    if not isinstance(value, dict):
        return name(key, value)
    check_keys(f"{key}.", value, ("column", *RULES, "log"))
    rule = {part: item for part, item in value.items() if part not in ("column", "log")}
    column = name(f"{key}.column", value.get("column"))
    if flag(f"{key}.log", value.get("log", False)):
        if rule:
            raise InputError(f"{key} takes log or a rule that makes it 0/1, not both.")
        return {"column": column, "log": True}
    return {"column": column, **_rule(key, rule)} if rule else column


def filters(key: str, value: Any) -> dict[str, Any]:
    rules = section(key, value)
    for column, rule in rules.items():
        if list(as_rule(rule)) == ["missing"]:
            rules[column] = {"missing": flag(f"{key}.{column}.missing", rule["missing"])}
        else:
            _rule(f"{key}.{column}", as_rule(rule))
    return rules


def as_rule(wanted: Any) -> dict[str, Any]:
    """An entry of ``keep_rows`` in the long form."""
    return wanted if isinstance(wanted, dict) else {"value": wanted}


def propensity(key: str, value: Any) -> float | str | None:
    if not isinstance(value, str | None):
        check_number(key, value, 0, 1)
    return value


def amount(key: str, value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise InputError(f"{key} must be a number, not {value!r}.")
    return value


def optional_amount(key: str, value: Any) -> float | None:
    return None if value is None else amount(key, value)


def row_count(key: str, value: Any) -> int | None:
    if value is not None:
        check_count(key, value, 1, 10**8)
    return value
