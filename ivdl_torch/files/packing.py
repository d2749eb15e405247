"""Compressed files and archives of one file, as the bytes that they hold."""

import bz2
import errno
import gzip
import io
import lzma
import re
import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import Any

import pyarrow as pa

from ivdl_torch.errors import InputError

ZIP = b"PK\x03\x04"
MOST_LAYERS = 3  # such as an R file, which is compressed, in a compressed tar
PEEK = 512  # A tar's mark is in its first block.
COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ|\x5d\0\0": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda file: pa.CompressedInputStream(
        file, "zstd"
    ),
    rb"\x04\x22\x4d\x18": lambda file: pa.CompressedInputStream(file, "lz4"),
}
UNMARKED = {".br": "brotli", ".deflate": "gzip"}  # Arrow's gzip also reads Hadoop's zlib.
SUFFIXES = re.compile(r"(\.(gz|gzip|bz2|xz|lzma|zstd?|lz4|br|deflate|snappy|zip|tar|tgz))+$", re.I)
CLUTTER = re.compile(r"/$|^__MACOSX|(^|/)\.[^./]")


def plain_name(name: str) -> Path:
    """A file's name without the endings that its compression added."""
    return Path(SUFFIXES.sub("", name))


@contextmanager
def unpack(path: Path) -> Iterator[tuple[io.BufferedReader, Path]]:
    """The bytes under all compression, and the name of the file that they are."""
    with ExitStack() as stack:

        def layer(inner: Any) -> io.BufferedReader:
            return stack.enter_context(io.BufferedReader(inner))

        stream, name = stack.enter_context(path.open("rb")), path.name
        if stream.peek(PEEK).startswith(ZIP):
            archive = stack.enter_context(zipfile.ZipFile(path))
            if not any(member.startswith("xl/") for member in archive.namelist()):
                name = only_file(archive.namelist())
                stream = layer(open_member(archive, name))
        elif codec := UNMARKED.get(path.suffix.lower()):
            stream = layer(pa.CompressedInputStream(stream, codec))
        for _ in range(MOST_LAYERS):
            start = stream.peek(PEEK)
            if mark := next((mark for mark in COMPRESSIONS if re.match(mark, start)), None):
                stream = layer(COMPRESSIONS[mark](stream))
            elif start[257:263] in (b"ustar\0", b"ustar "):
                if not stream.seekable():
                    raise InputError("It is a tar archive in a rare compression. Unpack it.")
                tar = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))
                name = only_file([member.name for member in tar if member.isfile()])
                stream = layer(tar.extractfile(name))
        yield stream, plain_name(name)


def only_file(members: list[str]) -> str:
    names = [name for name in members if not CLUTTER.search(name)]
    if len(names) != 1:
        raise InputError(
            f"The archive holds {len(names)} files. Unpack the file or folder that you need."
        )
    return names[0]


def open_member(archive: zipfile.ZipFile, name: str) -> Any:
    try:
        return archive.open(name)
    except RuntimeError:
        raise InputError("The archive is locked or of a rare kind. Unpack it.") from None


def unpacked(path: Path, scratch: ExitStack) -> Path:
    """The file itself or, for readers that jump about, a plain copy that lasts with ``scratch``."""
    with unpack(path) as (stream, _):
        if isinstance(stream.raw, io.FileIO):
            return path
        try:
            folder = scratch.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))
            with (copy := Path(folder, path.name)).open("wb") as file:
                shutil.copyfileobj(stream, file)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise InputError(
                f"There is no room to unpack it in {gettempdir()}. Unpack it, or set TMPDIR."
            ) from None
    return copy
