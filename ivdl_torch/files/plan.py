"""What the caller and the file's own labels say about each column, before a cell is read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pandas.api.types import is_list_like

from ivdl_torch.errors import InputError
from ivdl_torch.files.column_reader import Column
from ivdl_torch.files.options import FileOptions
from ivdl_torch.files.tables import Source, fold, locate, tidy
from ivdl_torch.files.value_labels import spell_codes


@dataclass(frozen=True)
class Request(FileOptions):
    """The keywords of ``read_table``."""

    columns: Any = None
    categorical: Any = ()
    numeric: Any = ()
    verbatim: Any = ()
    missing_values: Any = ()
    like: Mapping[str, Any] | None = None


def plan(source: Source, request: Request, file_decimal: Callable[[], str | None]) -> list[Column]:
    def find(names: Any) -> list[int]:
        return locate(listed(names), source.names)

    names = list(dict.fromkeys(listed(request.columns)))
    if request.columns is None:
        names = [tidy(name) for name in source.names if name]
    texts, amounts, copies = (
        set(find(group)) for group in (request.categorical, request.numeric, request.verbatim)
    )
    if both := texts & amounts:
        raise InputError(
            f"Column {source.names[min(both)]!r} must be numbers, so not categorical.",
            column=source.names[min(both)],
        )
    missing = request.missing_values
    if isinstance(missing, Mapping):
        missing = dict(zip(find(list(missing)), missing.values(), strict=True))
    else:
        missing = dict.fromkeys(range(len(source.names)), missing)
    like = request.like or {}
    like = {fold(name): reading for name, reading in like.items()} | dict(like)

    columns = []
    for name, position in zip(names, find(names), strict=True):
        before = like.get(name) or like.get(fold(name), {})
        kind = "number" if position in amounts else before.get("kind")
        if position in texts and kind not in ("text", "code"):
            kind = None
        labels = spell_codes(source.labels.get(position, {})) or before.get("labels", {})
        gaps = [*map(str, listed(missing.get(position))), *before.get("missing", [])]
        words = set(map(fold, gaps))
        gaps += [code for code, label in labels.items() if fold(label) in words]
        column = Column(
            name,
            position,
            kind="verbatim" if position in copies else kind,
            categorical=position in texts,
            missing=list(dict.fromkeys(gaps)),
            labels=labels,
            like=before,
            decimal=source.decimals.get(position, request.decimal),
            date_order=request.date_order,
            file_decimal=file_decimal,
            point_is_usual=source.point_is_usual,
            hexadecimal=before.get("hexadecimal"),
        )
        columns.append(column)
    return columns


def listed(values: Any) -> list[Any]:
    if values is None:
        return []
    return list(values) if is_list_like(values) else [values]
