"""Places that a URL names. Readers and writers know only local paths, so they work on a copy.

fsspec is imported when a URL is met, so that ``--help`` does not wait for it.
"""

import errno
import os
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from ivdl_torch.errors import InputError, suggestion

__all__: list[str] = []

SCHEME = r"[A-Za-z][A-Za-z0-9+.-]+"  # One letter is a drive of Windows.
# A password may hold slashes, so after a host's port it is not looked for. A bucket has no port.
LOGIN = re.compile(r"((?<=s3://)[^/\s:]*:|(?<=://)[^/\s:]*:(?!\d+/))[^@\n]*(@[^/@\n]*)*(?=@)")
# A name with no password is a token on the web, but a container in Azure.
TOKEN = re.compile(r"(https?://)[^/\s]*(?=@)")
QUERY = re.compile(r"(://[^?\s]*\?)\S*[^\s.,:;'\")]")
# What drivers call the facts that change when a file is written again.
VERSION = ("size", "ETag", "etag", "generation", "mtime", "modify", "created")
# An upload works in PARTIAL-id. While that holds SWAPPING, what is whole is in its EARLIER.
PARTIAL, EARLIER, SWAPPING = ".partial-", "earlier", "swapping"


@dataclass(frozen=True)
class Remote:
    """A file or a folder in a store, with as much of ``Path`` as the guards on an output need.

    Attributes:
        system: Its fsspec file system.
        path: What that system calls it.
        shown: Its URL without secrets, which is also its text.
    """

    system: Any = field(repr=False)
    path: str = field(repr=False)
    shown: str = field(compare=False)

    def __str__(self) -> str:
        return self.shown

    def __truediv__(self, name: str) -> "Remote":
        return Remote(self.system, posixpath.join(self.path, name), f"{self.shown}/{name}")

    @property
    def name(self) -> str:
        return posixpath.basename(self.shown.partition("?")[0])

    @property
    def parent(self) -> "Remote":
        return Remote(self.system, posixpath.dirname(self.path), posixpath.dirname(self.shown))

    @property
    def frugally(self) -> dict[str, int]:
        """Keywords for a transfer. With several pieces at once, s3fs holds a whole download."""
        return {"max_concurrency": 1} if hasattr(self.system, "max_concurrency") else {}

    def is_relative_to(self, other: object) -> bool:
        if not isinstance(other, Remote) or self.system != other.system:
            return False
        return PurePosixPath(self.path).is_relative_to(other.path)

    def is_dir(self) -> bool:
        return self.details().get("type") == "directory"

    def is_file(self) -> bool:
        return self.details().get("type", "directory") != "directory"

    def iterdir(self) -> list["Remote"]:
        return [self / name for name in self.whole().entries() if not name.startswith(PARTIAL)]

    def details(self) -> dict[str, Any]:
        """What the store says of it now, which is nothing if it is not there."""
        with self.blamed("reach"):
            self.system.invalidate_cache()
            try:
                return self.system.info(self.path)
            except FileNotFoundError:
                return {}

    def entries(self) -> dict[str, dict[str, Any]]:
        """The details of what a folder holds. fsspec's ``find`` would skip what it cannot list."""
        with self.blamed("list"):
            self.system.invalidate_cache()
            try:
                listed = self.system.ls(self.path, detail=True)
            except FileNotFoundError:
                return {}
        found = {entry["name"].rstrip("/"): entry for entry in listed}
        found.pop(self.path, None)  # Some tools mark a folder with an empty object of its name.
        return {posixpath.basename(path): entry for path, entry in found.items()}

    def files(self, patterns: Sequence[str] | None = None) -> dict[str, list[Any]]:
        """The version of each file in a folder, by its path from there: all, or those that match.

        A pattern that matches a folder takes all that is in it.
        """
        found: dict[str, list[Any]] = {}
        for name, entry in self.entries().items():
            steps = [pattern.partition("/") for pattern in patterns or ["*"]]
            rests = [rest for first, _, rest in steps if fnmatchcase(name, first)]
            if not rests or name.startswith(PARTIAL):
                continue
            if entry["type"] == "directory":
                below = (self / name).files([rest or "*" for rest in rests])
                found |= {f"{name}/{path}": version for path, version in below.items()}
            elif "" in rests:
                found[name] = [entry.get(key) for key in VERSION]
        return found

    def uploads(self) -> list["Remote"]:
        """The working folders of uploads to this one that have not ended."""
        return [self / name for name in self.entries() if name.startswith(PARTIAL)]

    def whole(self) -> "Remote":
        """Where a folder's last whole content is: here, unless a swap was cut short."""
        swaps = (work for work in self.uploads() if (work / SWAPPING).is_file())
        return next((replace(work / EARLIER, shown=self.shown) for work in swaps), self)

    def download(self, target: Path) -> None:
        with self.blamed("read"):
            target.parent.mkdir(parents=True, exist_ok=True)
            self.system.get_file(self.path, str(target), **self.frugally)

    def blamed(self, verb: str) -> AbstractContextManager[None]:
        return _blamed(verb, self.shown)


Place = Path | Remote
Address = str | os.PathLike[str] | Remote


def is_url(path: object) -> bool:
    return isinstance(path, str) and bool(re.match(rf"({SCHEME}::)*{SCHEME}://", path))


def without_secrets(text: str) -> str:
    """The text with stars for the login and the query of each URL in it."""
    return QUERY.sub(r"\1***", TOKEN.sub(r"\1***", LOGIN.sub("***", text)))


def as_place(address: Address) -> Place:
    """What a path or a URL names. A URL that no installed driver serves is refused."""
    if isinstance(address, Remote):
        return address
    if not is_url(text := os.fspath(address)):
        _check_not_mangled(text)
        return Path(text)
    from fsspec.core import url_to_fs
    from fsspec.implementations.local import LocalFileSystem

    shown = without_secrets(text).rstrip("/")
    _check_driver(text, shown)
    with _blamed("reach", shown):
        system, path = url_to_fs(text)
    return Path(path) if isinstance(system, LocalFileSystem) else Remote(system, path, shown)


@contextmanager
def fetched(address: Address, patterns: Sequence[str] | None = None) -> Iterator[Path]:
    """Yield a local path to read: the path itself, or a temporary copy of what a URL names.

    Of a folder, only the files that match ``patterns`` are copied. Errors name the URL.
    """
    if isinstance(place := as_place(address), Path):
        yield place
        return
    with TemporaryDirectory(prefix="ivdl-") as scratch:
        copy = _within(Path(scratch).resolve(), place.name)
        if place.is_dir():
            _download_folder(place.whole(), copy, patterns)
        elif place.is_file():
            place.download(copy)
        else:
            raise InputError(f"Cannot read {place}: it does not exist, or access is denied.")
        try:
            yield copy
        except InputError as error:
            for key in ("args", "__notes__"):
                if texts := getattr(error, key, None):
                    renamed = [str(text).replace(str(copy), str(place)) for text in texts]
                    setattr(error, key, renamed)
            raise


def _download_folder(folder: Remote, copy: Path, patterns: Sequence[str] | None) -> None:
    copy.mkdir()
    files = folder.files(patterns)
    for name in files:
        (folder / name).download(_within(copy, name))
    if folder.files(patterns) != files:
        raise InputError(f"{folder} changed while it was being read.")


def _within(folder: Path, name: str) -> Path:
    """A store's names may be anything, and must not lead out of the copy."""
    if not (folder / name).resolve().parent.is_relative_to(folder):
        raise InputError(f"The name {name!r} in a URL cannot be that of a local file.")
    return folder / name


def _check_driver(url: str, shown: str) -> None:
    import fsspec

    if re.search(rf"::{SCHEME}://", url):
        raise InputError(f"{shown} is a chain of URLs. Give only the last, which names the file.")
    scheme, known = url.partition("://")[0], fsspec.available_protocols()
    try:
        fsspec.get_filesystem_class(scheme)
    except ValueError:
        hint = (
            suggestion(scheme, known) or " Install the package that gives fsspec a driver for it."
        )
        raise InputError(f"{shown} has an unknown scheme, {scheme!r}.{hint}") from None
    except ImportError as error:  # fsspec's own message names the package.
        advice = str(error.args[0] or error.__cause__).rstrip(".")
        extra = ", or the extra 's3'" * ("s3fs" in advice)
        raise InputError(f"{shown} needs a driver that is missing. {advice}{extra}.") from None


def _check_not_mangled(path: str) -> None:
    """``Path("s3://bucket")`` drops a slash, and would pass for a local folder named ``s3:``."""
    if (found := re.match(rf"({SCHEME}):[/\\]", path)) and not Path(f"{found[1]}:").exists():
        from fsspec import available_protocols

        if found[1] in available_protocols():
            raise InputError(
                f"A path that starts with {found[0]} is a URL that has lost a slash. Give it as "
                f"text that starts with {found[1]}://, and not as a Path."
            )


@contextmanager
def _blamed(verb: str, shown: str) -> Iterator[None]:
    """Turn a driver's errors, which are of any class, into the package's."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        # A driver may quote any piece of a URL, so one with a secret gets only the error's kind.
        words = "" if "***" in shown else " ".join(without_secrets(str(error)).split())[:300]
        if getattr(error, "errno", None) == errno.ENOSPC and verb == "read":
            words = "the temporary folder has no room for a copy. Set TMPDIR to a larger one"
        cause = words.rstrip(".") or type(error).__name__
        raise InputError(f"Cannot {verb} {shown}: {cause}.") from None
