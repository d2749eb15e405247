"""After one mistake, find the config's others, so that one run tells of all. Imports nothing heavy.

There are no checks here. Each refusal is noted, what caused it is set aside, and the usual checks
run again.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ivdl_torch.commands.arguments import Draft
from ivdl_torch.commands.config import FILE_KEYS, LISTS, MAIN_ROLES, STAND_INS, build_config
from ivdl_torch.commands.run_folder import STAGING, check_run_folder, workspace_of
from ivdl_torch.errors import InputError, closest
from ivdl_torch.urls import is_url

Keys = tuple[str, ...]

# Their entries are tried one by one.
GROUPS = ("data", "model", "trainer", "nuisances", "network", "clipping", "keep_rows")
# What other keys may say depends on these, so they come first.
TYPES = ("instrument_type", "treatment_type")
LEADING = (*TYPES, "dataset", "path", *MAIN_ROLES)
# Without one of these, the table's names or its cells would draw false complaints.
FOR_NAMES = {"data", "path", "dataset", *FILE_KEYS}
FOR_CELLS = {"model", *TYPES, "treated_value", "keep_rows", "missing_values", "categorical"}
FOR_CELLS |= {"frequency_weight", "drop_missing", "running", "cutoff", "absorb", "missing_outcomes"}


@contextmanager
def all_at_once(draft: Draft, table: Path | None = None) -> Iterator[None]:
    """Add the other mistakes to a refusal, as its notes. ``table`` is the data's local copy."""
    try:
        yield
    except InputError as error:
        with suppress(Exception):  # Nothing that the search meets may hide the refusal itself.
            for message in mistakes(draft, str(error), table):
                if not any(
                    message in each for each in (str(error), *getattr(error, "__notes__", ()))
                ):
                    error.add_note(message)
        raise


def mistakes(draft: Draft, first: str, table: Path | None) -> Iterator[str]:
    salvage = Salvage(draft.values)
    yield from salvage.messages
    if draft.switches["print_config"] or salvage.lost & FOR_NAMES:
        return
    try:
        request = replace(draft, values=salvage.values).checked()
    except InputError as error:
        yield str(error)
        return
    try:
        check_run_folder(request)
    except InputError as error:
        yield from [] if "output" in salvage.lost else [str(error)]
    config = request.config.reading(table)
    if is_url(path := config.data.path):
        return  # It is not worth a download.
    if path and not os.path.exists(path):  # noqa: PTH110
        yield from [f"There is no file {path}, which data.path names."] if path not in first else []
    elif not (workspace_of(request) / STAGING).exists():  # Otherwise the fit has succeeded.
        from ivdl_torch.commands.table_mistakes import table_mistakes

        for each in config.by_outcome():
            yield from table_mistakes(each, bool(salvage.lost & FOR_CELLS))


class Salvage:
    """Builds up the ``values`` that can be used, entry by entry. The ``lost`` keys could not."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.messages: list[str] = []
        self.lost: set[str] = set()
        data = given["data"] if isinstance(given.get("data"), dict) else {}
        is_built_in = closest("dataset", [key for key, value in data.items() if value])
        source = "dataset" if is_built_in and not data.get("path") else "path"
        blank = {source: "<none>", **STAND_INS}
        self.values: dict[str, Any] = {"data": blank, "output": "<none>"}
        self._add_each((), given)
        for key, value in blank.items():
            if self.values["data"][key] == value and not self.lost & {key, "data"}:
                self._add(("data", key), None)

    def _add_each(self, keys: Keys, group: dict[Any, Any]) -> None:
        # A running variable comes before the instrument, whose place it takes.
        for key in sorted(group, key=lambda k: (k == "data", k != "running", k not in LEADING)):
            self._add((*keys, str(key)), group[key])

    def _add(self, keys: Keys, value: Any) -> None:
        if keys[-1] in GROUPS and isinstance(value, dict | None):
            self._add_each(keys, value or {})
        elif (error := self._refusal(keys, value)) is None:
            return
        elif keys[0] == "data" and keys[-1] in LISTS and isinstance(value, list) and value:
            self._add_items(keys, value)
        elif error.key in self.lost.intersection(TYPES):
            self.lost |= set(keys[1:])
        else:
            self.messages.append(str(error))
            self._add_as_meant(keys, value, error.meant)

    def _add_items(self, keys: Keys, items: list[Any]) -> None:
        for item in items:
            error = self._refusal(keys, [*self.values["data"].get(keys[-1], []), item])
            self.messages += [str(error)] if error else []

    def _add_as_meant(self, keys: Keys, value: Any, spelling: str | None) -> None:
        """A misspelling should not cause further complaints."""
        if spelling:
            meant = (*spelling.split("."),) if "." in spelling else (*keys[:-1], spelling)
            if isinstance(value, str) and self._refusal(keys, spelling) is None:
                return
            if meant[-1] in GROUPS and isinstance(value, dict):
                self._add_each(meant, value)
                return
            if self._refusal(meant, value) is None:
                return
            self.lost.add(meant[-1])
        self.lost |= set(keys[1:] or keys)

    def _refusal(self, keys: Keys, value: Any) -> InputError | None:
        """Take the entry, or say why not."""
        try:
            build_config(values := _with(self.values, keys, value))
        except InputError as error:
            return error
        self.values = values
        return None


def _with(values: dict[str, Any], keys: Keys, value: Any) -> dict[str, Any]:
    first, *rest = keys
    return values | {first: _with(values.get(first) or {}, (*rest,), value) if rest else value}
