"""The files under a folder: links followed, each file once, in the order of their numbers."""

import re
from pathlib import Path

from ivdl_torch.errors import InputError
from ivdl_torch.files.logs import check_no_log, check_not_within_log


def natural_order(path: Path) -> str:
    """A key that puts part-2 before part-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.as_posix())


def walk(root: Path) -> list[Path]:
    """Every file that is not hidden, by its path through ``root``."""
    seen: dict[Path, Path] = {}  # by the real place
    files: list[Path] = []
    links = [root]

    def visit(path: Path, real: Path) -> None:
        if seen.setdefault(real, path) != path:
            check_same_partition(path, seen[real])
        elif path.is_dir():
            check_no_log(path)
            for entry in filter(is_visible, sorted(path.iterdir())):
                if entry.is_symlink():
                    links.append(entry)
                else:
                    visit(entry, real / entry.name)
        elif path.is_file():
            files.append(path)

    # Links wait, and partitions go first, so that a shortcut like "latest" adds nothing.
    while links:
        links.sort(key=lambda link: "=" in link.name)
        link = links.pop()
        if not link.exists():
            raise InputError(f"Its link {link.relative_to(root)} leads nowhere. Mend or delete it.")
        real = link.resolve()
        is_loop = any(place.resolve().is_relative_to(real) for place in above(link, root))
        if not is_loop:
            if link.is_dir():
                check_not_within_log(link)
            visit(link, real)
    return sorted(files, key=natural_order)


def above(path: Path, root: Path) -> list[Path]:
    return [root / steps for steps in path.relative_to(root).parents]


def is_visible(path: Path) -> bool:
    """Writers mark their own files, like _SUCCESS, but a column's name may start so too."""
    return path.name[0] not in "._" or (path.name[0] == "_" and "=" in path.name and path.is_dir())


def check_same_partition(path: Path, earlier: Path) -> None:
    """Rows that two partitions claim have no one value in that column."""
    own, other = ({step for step in one.parts if "=" in step} for one in (path, earlier))
    if own - other and other - own:
        raise InputError(f"{earlier} and {path} lead to the same rows. Delete one of them.")
