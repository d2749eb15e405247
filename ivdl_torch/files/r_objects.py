"""The objects in an R file, as the package rdata parses them.

Its own conversion is not used: that takes an integer64 for a float, drops value labels, and fails
on a whole workspace for one object that it does not know.
"""

import re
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
SAVE_BINARY = "Save it with ascii = FALSE."


@dataclass(frozen=True)
class RObject:
    node: Any
    encoding: str  # of the strings that name none
    is_ascii: bool  # whether the file spells its numbers out

    def child(self, node: Any) -> "RObject":
        return RObject(node.referenced_object or node, self.encoding, self.is_ascii)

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
        if "to float: '" in str(error) and "0x" in cause:
            raise InputError(
                f"It has hexadecimal numbers, from ascii = NA. {SAVE_BINARY}"
            ) from None
        if isinstance(error, KeyError | RuntimeError) or "RObjectType" in cause:
            raise InputError(
                f"It holds an object that the package rdata cannot read ({cause}). Save the data"
                " frame alone, with saveRDS(..., version = 2) and no raw vectors."
            ) from None
        raise InputError(f"It is damaged or cut short ({cause}).") from None
    native = parsed.extra.encoding
    is_plain = native in (None, "ANSI_X3.4-1968", "ASCII", "US-ASCII", "unknown")
    is_ascii = bool(re.match(rb"(RDA\d\r?\n)?A", data))
    return RObject(parsed.object, encoding or ("utf-8" if is_plain else native), is_ascii)


def expanders(parser: Any) -> dict[bytes, Any]:
    """How to expand the vectors that R stores in short, with mends to the package's ways."""
    usual = parser.DEFAULT_ALTREP_MAP

    def sequence(state: Any) -> Any:  # The package ends one that counts down too early.
        info, _ = usual[b"compact_intseq"](state)
        length, start, step = map(int, state.value)
        return info, np.arange(start, start + length * step, step, dtype=np.int32)

    def numbers_as_text(state: Any) -> Any:
        info, strings = usual[b"deferred_string"](state)
        for string, number in zip(strings, state.value[0].value.tolist(), strict=True):
            string.value = respell(number, string.value)
        return info, strings

    mended = {b"compact_intseq": sequence, b"deferred_string": numbers_as_text}
    return {**usual, **mended, b"wrap_list": usual[b"wrap_real"]}


def respell(number: float | None, spelt: bytes) -> bytes | None:
    """What R's as.character gives. The package spells NA as a number, and 100000L as 1e+05."""
    if number is None or np.isnan(number):
        return None
    if isinstance(number, int):
        return b"%d" % number
    rounded = b"%.15g" % number
    return spelt if number.is_integer() or float(rounded) == number else rounded
