"""The objects in an R file, as the package rdata parses them.

Its own conversion is not used: that takes an integer64 for a float, drops value labels, and fails
on a whole workspace for one object that it does not know.
"""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ivdl_torch.errors import InputError
from ivdl_torch.files.packing import unpack
from ivdl_torch.files.tables import require

LATIN1, UTF8 = 4, 8  # flags of a string
# The package has no error of its own.
PARSER_ERRORS = (AssertionError, LookupError, RuntimeError, TypeError, ValueError)


@dataclass(frozen=True)
class RObject:
    node: Any
    encoding: str  # of the strings that name none

    def child(self, node: Any) -> "RObject":
        return RObject(node.referenced_object or node, self.encoding)

    @property
    def type(self) -> str:
        return str(self.node.info.type.name)

    def items(self) -> list[tuple[str, "RObject"]]:
        """The named elements of a list, or of a pair list such as a workspace."""
        if self.type == "VEC":
            names = self.words("names") or [""] * len(self.node.value)
            return list(zip(names, map(self.child, self.node.value), strict=True))
        pairs, rest = [], self
        while rest.type == "LIST":
            name = self.text(self.child(rest.node.tag).node.value) if rest.node.tag else None
            value, rest = map(self.child, rest.node.value)
            pairs.append((name or "", value))
        return pairs

    def attribute(self, name: str) -> "RObject | None":
        attributes = self.node.attributes
        return dict(self.child(attributes).items()).get(name) if attributes else None

    def words(self, attribute: str) -> list[str]:
        found = self.attribute(attribute)
        return [word or "" for word in found.strings()] if found and found.type == "STR" else []

    def strings(self) -> list[str | None]:
        return [self.text(node) for node in self.node.value]

    def text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        flags = node.info.gp
        # What R calls Latin-1 it reads as the Windows code page.
        encoding = "utf-8" if flags & UTF8 else "cp1252" if flags & LATIN1 else self.encoding
        try:
            return str(node.value, encoding, "replace" if flags & LATIN1 else "strict")
        except (UnicodeError, LookupError):
            raise InputError(
                f"Its text {node.value[:40]!r} is not valid {encoding}. Set encoding, to cp1252"
                " for example."
            ) from None


def parse(path: Path, encoding: str | None) -> RObject:
    parser = require("rdata.parser", "rdata")
    with unpack(path) as (stream, _):
        data = stream.read()
    try:
        with warnings.catch_warnings(action="ignore"):  # about the file's suffix
            parsed = parser.parse_data(data, altrep_constructor_dict=expanders(parser))
    except PARSER_ERRORS as error:
        cause = repr(error)[:100]
        if isinstance(error, KeyError | RuntimeError) or "RObjectType" in cause:
            raise InputError(
                f"It holds an object that the package rdata cannot read ({cause}). Save the data"
                " frame alone, with saveRDS(..., version = 2) and no raw vectors."
            ) from None
        raise InputError(f"It is damaged or cut short ({cause}).") from None
    native = parsed.extra.encoding
    is_plain = native in (None, "ANSI_X3.4-1968", "ASCII", "US-ASCII", "unknown")
    return RObject(parsed.object, encoding or ("utf-8" if is_plain else native))


def expanders(parser: Any) -> dict[bytes, Any]:
    """How to expand the vectors that R stores in short, with two mends to the package's ways."""
    usual = parser.DEFAULT_ALTREP_MAP

    def numbers_as_text(state: Any) -> Any:  # The package spells NA as a number.
        info, strings = usual[b"deferred_string"](state)
        numbers = state.value[0].value
        for gap in np.flatnonzero(np.ma.getmaskarray(numbers) | np.isnan(np.ma.getdata(numbers))):
            strings[gap].value = None
        return info, strings

    return {**usual, b"deferred_string": numbers_as_text, b"wrap_list": usual[b"wrap_real"]}
