"""Blocks of rows whose last separators Excel left out, since those cells were all blank."""

import re
import warnings
from dataclasses import dataclass

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError, IVDLWarning

BLOCK = 16  # Excel's, in rows.
LEAST_RUN = 8  # Fewer short rows in a run are likelier to be damaged, or to be notes.


@dataclass
class ShortRows:
    """Pads the rows of a file, part after part. A few short rows are a fault."""

    separator: str
    width: int
    count: int = 0
    cells: int = 0  # Of each row in the present run, which has ``run`` rows from ``first`` on.
    run: int = 0
    first: tuple[int, str] = (0, "")

    def padded(self, text: str, line: int) -> str:
        """``text`` is whole rows, and starts on this ``line``."""
        mark = re.escape(self.separator)
        quoted, rows = rf'(?<![^{mark}\n])"(?:[^"]++|"")*+"', []
        for row in re.findall(rf"((?:{quoted}|[^\n])*+)\n", text):
            cells = re.sub(quoted, "", row).count(self.separator) + 1 if row else self.width
            if row and cells != self.cells:
                self.end_run()
                self.cells, self.first = cells, (line, row[:60])
            if cells > self.width:
                raise self.fault()
            self.run += cells < self.width
            rows.append(row + self.separator * (self.width - cells) + "\n")
            line += row.count("\n") + 1
        return "".join(rows)

    def end_run(self, least: int = LEAST_RUN) -> None:
        if 0 < self.run < least:
            raise self.fault()
        self.count, self.run, self.cells = self.count + self.run, 0, self.width

    def conclude(self, name: str) -> None:
        starts_block = self.first[0] % BLOCK == 1 and 2 * self.cells > self.width
        self.end_run(2 if starts_block else LEAST_RUN)  # The last block need not be whole.
        if self.count:
            message = Caution(
                "short_rows",
                f"Blocks of rows in {name} lack their last cells, which count as blank: "
                f"{self.count:,} rows.",
                "If they lack other cells than the last, put those back.",
            )
            warnings.warn(message, IVDLWarning, stacklevel=2)

    def fault(self) -> InputError:
        return InputError(
            f"Line {self.first[0]:,} has {self.cells} cells where the header has {self.width}:"
            f" {self.first[1]!r}. The file may be cut short or hold notes. If not, set separator"
            " or header_row."
        )
