"""Settings that say how a file was written. Imports nothing heavy, so mistakes surface at once."""

from dataclasses import dataclass

from ivdl_torch.errors import InputError
from ivdl_torch.settings import check_choice, check_count

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class FileOptions:
    """How the file was written. Each is detected where the file itself leaves no doubt.

    Args:
        separator: The character between cells; also takes the words tab and space.
        decimal: The decimal mark, a point or a comma. The other one groups thousands.
        encoding: The text's encoding, such as cp1252 or shift_jis.
        header_row: The line or spreadsheet row that holds the column names, counting from 1.
        sheet: The name of the workbook's sheet, or of an R file's data frame.
        date_order: How to read 01/02/03: dmy, mdy or ymd.
    """

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        if self.separator is not None:
            mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(self.separator), self.separator)
            if (
                not isinstance(mark, str)
                or len(mark) != 1
                or not mark.isascii()
                or mark in '"\r\n\0'
            ):
                raise InputError(
                    f"separator must be one character, tab or space, not {self.separator!r}."
                )
            object.__setattr__(self, "separator", mark)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"encoding is {self.encoding!r}, which is not a known one, such as cp1252."
                ) from None
        if self.header_row is not None:
            check_count("header_row", self.header_row, 1)
        if self.date_order is not None:
            check_choice("date_order", self.date_order, DATE_ORDERS)
