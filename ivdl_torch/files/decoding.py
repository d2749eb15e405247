"""From a file's bytes to text: encodings and line ends."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.files.packing import unpack

BLOCK = 2**22  # Larger blocks are faster, and take more memory.
CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
# UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def decode(path: Path, encoding: str | None) -> Iterator[str]:
    """The file's text in blocks, with every kind of line end as a line feed."""
    with unpack(path) as (stream, _):
        block = stream.read(BLOCK)
        encoding = marked_encoding(block) or encoding or unmarked_utf16(block)
        if not encoding and len(re.findall(rb"[\x01-\x08\x0e-\x19]|\0{64}", block[:4096])) > 4:
            raise InputError(
                "It is not a text table, or a JSON Lines, Parquet, Feather, R, Stata, SPSS, SAS or"
                " Excel file. If it is one of those in a rare compression, unpack it."
            )
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        line_ends = io.IncrementalNewlineDecoder(None, translate=True)
        may_guess, lines = encoding is None, 1
        while True:
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeDecodeError as error:
                line = lines + error.object.count(b"\n", 0, error.start)
                if not (may_guess and (encoding := guess_code_page(error.object))):
                    raise InputError(
                        f"Line {line:,} is not valid {error.encoding} text. Set encoding, to cp1252"
                        " for example, or save the file as UTF-8 if it mixes two encodings."
                    ) from None
                message = Caution(
                    "guessed_encoding",
                    f"{path.name} is not UTF-8, so it was read as {encoding}.",
                    "If its names or labels look wrong, set encoding.",
                )
                warnings.warn(message, IVDLWarning, stacklevel=2)
                decoder = codecs.getincrementaldecoder(encoding)()
                block, may_guess = error.object, False
                continue
            may_guess &= text.isascii()
            text = line_ends.decode(text, final=not block)
            lines += text.count("\n")
            yield text
            if not block:
                return
            block = stream.read(BLOCK)


def marked_encoding(start: bytes) -> str | None:
    return next((name for name, marks in MARKS.items() if start.startswith(marks)), None)


def unmarked_utf16(start: bytes) -> str | None:
    """UTF-16 shows itself by a zero in most second bytes, and hardly any in the others."""
    even, odd = start[:2000:2], start[1:2000:2]
    for name, zeros, others in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 20:
            return name
    return None


def guess_code_page(block: bytes) -> str | None:
    """The likeliest Windows code page, or ``None`` if none fits or the text is partly UTF-8."""
    foreign = b"\n".join([line for line in block.splitlines() if not line.isascii()][:2000])
    as_utf8 = foreign.decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", as_utf8)) >= as_utf8.count("\ufffd"):
        return None
    # Western text has its accents one or two at a time, which statistics often mistake.
    runs = re.findall(rb"[\x80-\xff]+", foreign)
    if sum(map(len, runs)) <= 2 * len(runs) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", foreign):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[^,;\t\n]*[\x80-\xff][^,;\t\n]*", foreign[:20_000]))
    best = from_bytes(words, cp_isolation=CODE_PAGES).best()
    return best.encoding if best else None
