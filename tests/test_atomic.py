import errno
import os

import pytest
from command_runs import disk_full_after, names_in

from ivdl_torch import InputError
from ivdl_torch.atomic import check_writable_folder, whole_file, whole_folder


def test_a_file_appears_only_once_it_is_whole(tmp_path):
    with whole_file(target := tmp_path / "new" / "effects.csv") as path:
        path.write_text("whole")
        assert not target.exists()
    assert target.read_text() == "whole"
    assert names_in(target.parent) == {"effects.csv"}


def test_a_full_disk_leaves_the_earlier_file(tmp_path):
    (target := tmp_path / "effects.csv").write_text("earlier")
    full = pytest.raises(InputError, match=r"Cannot write .*effects\.csv")
    with full, disk_full_after(10**5), whole_file(target, overwrite=True) as path:
        path.write_bytes(bytes(10**6))
    assert target.read_text() == "earlier"
    assert names_in(tmp_path) == {"effects.csv"}


def test_an_interruption_leaves_nothing_not_even_new_parents(tmp_path):
    with pytest.raises(KeyboardInterrupt), whole_folder(tmp_path / "a" / "b" / "run") as folder:
        (folder / "half").touch()
        raise KeyboardInterrupt
    assert names_in(tmp_path) == set()


def test_a_folder_is_replaced_whole_and_only_when_asked(tmp_path):
    (target := tmp_path / "run").mkdir()
    (target / "old").touch()
    with pytest.raises(InputError, match="not empty"), whole_folder(target):
        pass
    with whole_folder(target, overwrite=True) as folder:
        (folder / "new").touch()
        assert names_in(target) == {"old"}
    assert (names_in(target), names_in(tmp_path)) == ({"new"}, {"run"})


def test_a_file_that_arrives_meanwhile_is_kept(tmp_path):
    target = tmp_path / "effects.csv"
    with pytest.raises(InputError, match="already exists"), whole_file(target) as path:
        path.write_text("ours")
        target.write_text("theirs")
    assert target.read_text() == "theirs"


def test_a_linked_folder_is_written_where_it_points(tmp_path):
    (real := tmp_path / "scratch").mkdir()
    (link := tmp_path / "run").symlink_to(real)
    with whole_folder(link) as folder:
        (folder / "new").touch()
    assert link.is_symlink()
    assert names_in(real) == {"new"}


@pytest.mark.parametrize("whole", [whole_file, whole_folder])
def test_the_folders_that_gain_a_name_are_flushed_once_it_is_there(tmp_path, monkeypatch, whole):
    target, flushed = tmp_path / "new" / "result", {}
    monkeypatch.setattr(
        os, "fsync", lambda at: flushed.update({os.fstat(at).st_ino: target.exists()})
    )
    with whole(target) as path:
        path.touch()
    inner, *outer = (place.stat().st_ino for place in (target, target.parent, tmp_path))
    assert flushed == {inner: False} | dict.fromkeys(outer, True)


@pytest.mark.parametrize(("call", "code"), [("open", errno.EACCES), ("fsync", errno.EINVAL)])
def test_a_system_that_cannot_flush_a_folder_still_writes(tmp_path, monkeypatch, call, code):
    """Windows refuses to open a folder, and some network file systems to flush one."""
    real = getattr(os, call)

    def refuse_folders(place, *arguments, **keywords):
        if not keywords and os.path.isdir(place):  # noqa: PTH112
            raise OSError(code, os.strerror(code))
        return real(place, *arguments, **keywords)

    monkeypatch.setattr(os, call, refuse_folders)
    with whole_folder(tmp_path / "run") as folder:
        (folder / "new").touch()
    assert names_in(tmp_path / "run") == {"new"}


def test_the_working_folder_is_never_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="working folder"):
        check_writable_folder(tmp_path, overwrite=True)
