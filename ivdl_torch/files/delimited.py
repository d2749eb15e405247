"""Delimited text: CSV, TSV and R's write.table. Arrow splits the cells, and all stay text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path

import pyarrow as pa
from pyarrow import csv as arrow_csv

from ivdl_torch.errors import InputError
from ivdl_torch.files.decoding import decode
from ivdl_torch.files.grid import SAMPLE_ROWS, data_rows, find_header
from ivdl_torch.files.options import FileOptions
from ivdl_torch.files.short_rows import LEAST_RUN, ShortRows
from ivdl_torch.files.tables import LONGEST_CELL, LONGEST_LINE, Source, check_width, long_cell

QUOTED = r'"(?:[^"]++|"")*+"'
# A cell like "say \"hi\"", which cannot be read unless the backslash escapes the quote.
BACKSLASHED = r'(?<![^{marks}\n])"[^"\n]*\\" *[^"{marks}\s]'
NO_SEPARATOR = "\x1f"  # for a table of one column
# The rows that must agree for a space to be the separator, and what a header one short counts.
NEARLY = 0.9

Rows = dict[int, list[str]]  # cells, by the number of the line on which their row ends


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]
    lines_above: int  # above the first row of data
    escapes: bool  # write.table and Spark put a backslash before a quote in a cell
    quotes_text: bool  # if so a bare NA is missing, and "NA" is Namibia


def open_text(path: Path, options: FileOptions, wanted: Sequence[str]) -> Source:
    sample = ""
    for block in decode(path, options.encoding):
        sample += block
        if sample.count("\n") > SAMPLE_ROWS or len(sample) > LONGEST_LINE:
            sample = sample[: sample.rfind("\n") + 1]
            if not sample:
                raise long_line(1)
            break
    layout = find_layout(sample, options, wanted)

    def read(positions: list[int]) -> Iterator[pa.Table]:
        short = ShortRows(layout.separator, len(layout.names))
        blocks = whole_rows(decode(path, options.encoding), layout)
        tables = (split(text, line, layout, short) for text, line in blocks)
        yield from data_rows(tables, source, positions)
        short.conclude(path.name)

    source = Source(layout.names, read, point_is_usual=layout.separator not in ";\t")
    return source


def find_layout(sample: str, options: FileOptions, wanted: Sequence[str]) -> Layout:
    above = (options.header_row or 1) - 1
    declared = re.match(r'"?sep=(.)"?\n', sample)  # Excel's way to name the separator
    above = max(above, bool(declared))
    given = options.separator or (declared[1] if declared else None)
    escaped = BACKSLASHED.format(marks=re.escape(given or ",;|\t"))
    backslashed = '\\"' in sample and bool(re.search(escaped, sample))
    sample = double_quotes(sample, given) if backslashed else sample
    lines = list(islice(io.StringIO(sample), above, above + SAMPLE_ROWS))
    if not any(map(str.strip, lines)):
        raise InputError("It has nothing from header_row on." if above else "It is empty.")
    separator = given or find_separator(lines)
    rows = split_sample(lines, separator)
    if not rows:
        raise long_cell()
    width = usual_width(rows)
    check_width(width)
    body = [row for row in rows.values() if len(row) == width]
    # R gives its row names no header cell; other programs end only the data with a separator.
    ends_empty = not any(row[-1] for row in body)
    is_quoted = all(lines[end - 1][0] == '"' for end, row in rows.items() if len(row) == width)
    has_row_names = len({row[0] for row in body}) == len(body) and (
        is_quoted or (separator in " \t" and width > 2)
    )

    def fit(row: list[str]) -> list[str]:
        if len(row) == width - 1 and ends_empty and not (has_row_names and is_quoted):
            return [*row, ""]
        if len(row) == width - 1 and has_row_names:
            return ["", *row]
        return row[:width] if len(row) >= width and not any(row[width:]) else []

    header = 0 if options.header_row else find_header([fit(row) for row in rows.values()], wanted)
    end = list(rows)[header]
    names = fit(rows[end]) or rows[end]
    check_width(len(names))
    bare = re.sub(QUOTED, "", "".join(lines[end:]))
    return Layout(
        separator,
        names,
        lines_above=above + end,
        escapes=backslashed or separator == " " or (has_row_names and len(rows[end]) < width),
        quotes_text=not re.sub(QUOTED, "", lines[end - 1]).strip(separator + "\n")
        and set(re.findall(r"[^\W\d]{2,}", bare)) <= {"NA", "NaN", "Inf", "TRUE", "FALSE"},
    )


def find_separator(lines: list[str]) -> str:
    """The mark that cuts the most rows into the same number of cells."""

    def agreement(separator: str) -> float:
        rows = split_sample(lines, separator)
        width = usual_width(rows)
        first = next(iter(rows.values()), [])
        # One name above cells such as 1,5 or New York is one column.
        if width < 2 or (width == 2 and len(first) == 1 and is_one_column(rows)):
            return 0
        runs = [(cells, len([*run])) for cells, run in groupby(map(len, rows.values()))]
        fitting = sum(
            n for cells, n in runs if cells == width or (1 < cells < width and n >= LEAST_RUN)
        )
        return (fitting + NEARLY * (len(first) == width - 1)) / len(rows)

    def is_one_column(rows: Rows) -> bool:
        pair, cells = next((end, row) for end, row in rows.items() if len(row) == 2)
        has_gap = pair > 2 and not lines[pair - 2].strip()  # as below a title
        names = all(cell[:1].isalpha() for cell in cells) and re.search(r"\d", lines[-1])
        return not (has_gap or names or lines[pair - 1].startswith('"'))

    if re.match(r'"[^"]*" +"', lines[0]):
        return " "
    best = max("\t;|,", key=agreement)  # a tie goes against the comma, which numbers hold too
    if agreement(best):
        return best
    if agreement(" ") > NEARLY:
        return " "
    return next((mark for mark in "\t;," if mark in re.sub(QUOTED, "", lines[0])), NO_SEPARATOR)


def split_sample(lines: list[str], separator: str) -> Rows:
    if separator == " ":
        lines = [double_quotes(line, separator).strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = {}
    with suppress(csv.Error):  # an overlong cell, which the full reading reports
        for row in reader:
            check_width(len(row) if separator != " " else 0)
            if len(row) > 1 or "".join(row).strip():
                rows[reader.line_num] = [cell.strip() for cell in row]
    return rows


def usual_width(rows: Rows) -> int:
    counts = Counter(len(row) for row in rows.values())
    usual = max(counts, key=lambda width: (counts[width], width), default=0)
    # Excel's header and first rows are whole, though most of the later ones may be short.
    first = [row for row in rows.values() if len(row) >= usual][:LEAST_RUN]
    is_whole = len(first) == LEAST_RUN and len({*map(len, first)}) == 1 and first[0][-1]
    return len(first[0]) if is_whole else usual


def whole_rows(blocks: Iterator[str], layout: Layout) -> Iterator[tuple[str, int]]:
    """The text below the header, cut between rows, with the number of each part's first line.

    Arrow would let a quote that is never closed swallow the rows after it, so it is found here.
    """
    edge = f"[{re.escape(layout.separator)}\n]"
    inside = f"[^{re.escape(layout.separator)}\n]"
    rows = re.compile(rf'(?:(?:[^"\n]++|(?<!{inside}){QUOTED} *?(?={edge})|(?<={inside})")*+\n)*+')
    text, line = "", 1
    for block in ended(blocks):
        text += block
        while line <= layout.lines_above and "\n" in text:
            text, line = text.partition("\n")[2], line + 1
        if line > layout.lines_above:
            text = unpad(text, layout)
            match = rows.match(text) if '"' in text else None
            if end := match.end() if match else text.rfind("\n") + 1:
                yield text[:end], line
                text, line = text[end:], line + text.count("\n", 0, end)
        if len(text) > LONGEST_LINE:
            break
    if "\n" in text:
        raise InputError(
            f"Line {line:,} opens a quote that is not closed at the end of a cell: {text[:60]!r}."
            " The file may be cut short, or separator may be wrong."
        )
    if text:
        raise long_line(line)


def ended(blocks: Iterator[str]) -> Iterator[str]:
    yield from blocks
    yield "\n"


def double_quotes(text: str, separator: str | None) -> str:
    """Escaped quotes as doubled ones. Spark, unlike R, escapes a backslash that ends a cell."""
    if separator == " " or '\\\\"' not in text:
        return text.replace('\\"', '""')
    return re.sub(r'(\\\\"[,;|\t\n])|\\"', lambda found: found[1] or '""', text)


def unpad(text: str, layout: Layout) -> str:
    """Remove what Arrow would misread: spaces before a quote, or that line up the columns."""
    mark = layout.separator
    if layout.escapes:
        text = double_quotes(text, mark)
    if mark == " " and (text[:1] == " " or any(pad in text for pad in ("  ", " \n", "\n "))):
        padding = r"(?<![^ \n]) +| +(?=\n)"
    elif mark != " " and '"' in text and ' "' in text:  # the search for one character is quick
        padding = rf'(?<![^{re.escape(mark)}\n]) +(?=")'
    else:
        return text
    quoted = rf'(?<![^ {re.escape(mark)}\n])"(?:[^"]++|"")*+"?'
    return re.sub(f"({quoted})|{padding}", r"\1", text)


def split(text: str, line: int, layout: Layout, short: ShortRows) -> pa.Table:
    names = [str(position) for position in range(len(layout.names))]
    # A line of only spaces, or of too few separators, is an empty row too.
    blank = re.compile(rf"^[ \t\x1a{re.escape(layout.separator)}]+$", re.MULTILINE)

    def parse(text: str) -> pa.Table:
        data = text.encode()
        return arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
            arrow_csv.ParseOptions(
                delimiter=layout.separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=["NA"],
                strings_can_be_null=layout.quotes_text,
                quoted_strings_can_be_null=False,
                check_utf8=False,
            ),
        )

    with suppress(pa.ArrowInvalid):
        table = parse(text)
        if text.strip():
            short.end_run()
        return table
    with suppress(pa.ArrowInvalid):
        if not short.run:
            return parse(blank.sub("", text))
    return parse(short.padded(blank.sub("", text), line))


def long_line(line: int) -> InputError:
    return InputError(
        f"Line {line:,} has over {LONGEST_LINE:,} characters, the limit."
        f" A cell may have {LONGEST_CELL:,}."
    )
