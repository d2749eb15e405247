import sys
import tempfile
import threading
import traceback
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from itertools import count
from pathlib import Path

import fsspec
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from stores import held, in_memory, put, upload

from ivdl_torch import InputError, read_table
from ivdl_torch.atomic import whole_file, whole_folder
from ivdl_torch.files.fetching import local_table
from ivdl_torch.urls import as_place, fetched, without_secrets

EARLIER = {"model/model.json": b"1", "model/rows-0.arrow": b"1", "a.csv": b"1", "s.json": b"1"}
LATER = {"model/model.json": b"2", "model/weights": b"2", "z.parquet": b"2", "s.json": b"2"}
CHANGES = ("put_file", "pipe_file", "cp_file", "rm_file", "rmdir")


@pytest.fixture(autouse=True)
def nothing_is_left_on_this_disk(tmp_path_factory, monkeypatch):
    monkeypatch.chdir(folder := tmp_path_factory.mktemp("here"))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert list(folder.iterdir()) == []


def write(url, files, overwrite=True):
    with whole_folder(url, overwrite) as folder:
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content)


def read(url):
    with fetched(url) as copy:
        files = filter(Path.is_file, copy.rglob("*"))
        return {file.relative_to(copy).as_posix(): file.read_bytes() for file in files}


def fail_changes(patch, fails):
    """Make the store refuse the changes whose numbers ``fails`` picks. Gives their counter."""
    numbers = count()

    def change(original, *arguments, **keywords):
        if fails(next(numbers)):
            raise ConnectionError("The line is down")
        return original(*arguments, **keywords)

    for name in CHANGES:
        original = getattr(MemoryFileSystem, name)
        patch.setattr(MemoryFileSystem, name, lambda *a, _f=original, **k: change(_f, *a, **k))
    return numbers


@pytest.mark.parametrize("path", [r"C:\x\y.csv", "C://x", "C:/x", "a:b.csv", "10:30/x", "./s3:/x"])
def test_a_path_with_a_colon_is_local(path):
    assert as_place(path) == Path(path)


def test_a_file_url_is_the_local_path(tmp_path):
    assert as_place(f"file://{tmp_path}/a b.csv") == tmp_path / "a b.csv"


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("s33://bucket/x", "unknown scheme, 's33'. Did you mean 's3'"),
        ("simplecache::memory://x", "chain of URLs"),
        (Path("s3://bucket/x"), "lost a slash"),
        ("memory://x/../y", r"without \. or \.\."),
    ],
)
def test_an_unusable_url_is_refused(address, cause):
    with pytest.raises(InputError, match=cause):
        write(address, LATER)


def test_a_missing_driver_is_refused_with_its_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    with pytest.raises(InputError, match=r"Install s3fs.*the extra 's3'"):
        as_place("s3://bucket/x")


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("sftp://ann:hunter2@host:22/a.csv", "sftp://***@host:22/a.csv"),
        ("s3://KEY:se/cr+et@bucket/a", "s3://***@bucket/a"),
        ("s3://KEY:12/cr+et@bucket/a", "s3://***@bucket/a"),
        ("ftp://ann@x.org:p@ss w?rd@host/a", "ftp://***@host/a"),
        ("https://token@host/a.csv?sig=a/b&c=d.", "https://***@host/a.csv?***."),
        ("abfs://container@account/a", None),
        ("https://host:8443/a@2/b.csv", None),
        ("s3://bucket/at=10:30/a@b.csv", None),
    ],
)
def test_only_a_url_s_secrets_are_starred(url, shown):
    assert without_secrets(url) == (shown or url)


def test_a_signed_web_address_is_read_and_its_signature_never_shown(tmp_path):
    (tmp_path / "a.csv").write_text("x\n1\n")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        site, secret = f"http://127.0.0.1:{server.server_port}", "hunter2"
        assert read_table(f"{site}/a.csv?sig={secret}")["x"].tolist() == [1]
        for name, cause in [("a.csv", "no column 'y'"), ("b.csv", "does not exist")]:
            with pytest.raises(InputError, match=rf"{name}\?\*\*\*.*{cause}") as caught:
                read_table(f"{site}/{name}?sig={secret}", columns=["y"])
            assert secret not in "".join(traceback.format_exception(caught.value))
        with pytest.raises(InputError, match="can only be read"):
            write(f"{site}/run", LATER)
        server.shutdown()


def test_a_folder_of_parts_reads_as_on_a_disk(tmp_path):
    frame = pd.DataFrame({"x": [1.5, 2.5, 3.5], "year": [2020, 2021, 2021]})
    frame.to_parquet(tmp_path / "waves", partition_cols=["year"])
    url = upload(tmp_path / "waves", f"{in_memory()}/waves [1]")
    put(f"{url}/_SUCCESS", b"")
    pd.testing.assert_frame_equal(read_table(f"{url}/"), read_table(tmp_path / "waves"))
    put(f"{url}/year=2021/part-9.parquet", b"PAR1")
    with pytest.raises(InputError, match=r"Cannot read memory://\w+/waves \[1\]\..*part-9"):
        read_table(url)


def test_a_delta_table_gives_its_latest_rows_and_a_partition_of_it_is_refused(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    for x in (1, 2):
        frame = pd.DataFrame({"x": [x], "year": [2020]})
        deltalake.write_deltalake(tmp_path, frame, partition_by=["year"], mode="overwrite")
    url = upload(tmp_path, f"{in_memory()}/table")
    assert read_table(url)["x"].tolist() == [2]
    with pytest.raises(InputError, match="table is a table in the Delta Lake format"):
        read_table(f"{url}/year=2020")


def test_sas_labels_are_fetched_with_their_table():
    url = in_memory()
    for name in ("a.sas7bdat", "formats.sas7bcat", "b.sas7bdat"):
        put(f"{url}/{name}")
    with local_table(f"{url}/a.sas7bdat") as path:
        assert {file.name for file in path.parent.iterdir()} == {"a.sas7bdat", "formats.sas7bcat"}


def test_a_table_that_changes_during_its_download_is_refused(monkeypatch):
    put(f"{(url := in_memory())}/part-0.csv", b"x\n1\n")
    get = MemoryFileSystem.get_file
    monkeypatch.setattr(MemoryFileSystem, "get_file", lambda *a: (get(*a), put(f"{url}/part-1")))
    with pytest.raises(InputError, match="changed while it was being read"):
        read_table(url)


def test_a_file_is_replaced_only_when_asked_and_only_by_a_whole_one(monkeypatch):
    put(url := f"{(folder := in_memory())}/a.csv", b"1")
    with pytest.raises(InputError, match="already exists"), whole_file(url):
        pytest.fail("The work began.")
    with pytest.raises(InputError, match="line is down"), whole_file(url, True) as file:
        file.write_bytes(b"2")
        monkeypatch.setattr(MemoryFileSystem, "put_file", cut_short)
    assert held(folder) == {"a.csv": b"1"}
    monkeypatch.delattr(MemoryFileSystem, "put_file")
    with whole_file(url, True) as file:
        file.write_bytes(b"2")
    assert held(folder) == {"a.csv": b"2"}


def cut_short(system, file, path):
    system.pipe_file(path, b"")
    raise ConnectionError("The line is down")


@pytest.mark.parametrize("earlier", [EARLIER, {}], ids=["over another", "fresh"])
@pytest.mark.parametrize("lasts", [False, True], ids=["for a moment", "for good"])
def test_a_store_that_fails_at_any_step_holds_one_whole_folder(monkeypatch, earlier, lasts):
    for step in count():
        write(url := f"{in_memory()}/run [1]", earlier)
        with monkeypatch.context() as patch:
            changes = fail_changes(patch, lambda n, step=step: n >= step if lasts else n == step)
            try:
                write(url, LATER)
                expected = LATER
            except InputError as error:
                assert "line is down" in str(error)
                expected = earlier
        shown = {name: content for name, content in held(url).items() if name[0] != "."}
        assert shown == expected or (lasts and (shown == LATER or "s.json" not in shown))
        assert not expected or read(url) == expected
        assert bool(as_place(url).iterdir()) == bool(expected)
        write(url, LATER, overwrite=bool(expected))
        assert held(url) == LATER
        if next(changes) <= step:
            break
    assert step > 10


def test_ctrl_c_during_the_swap_brings_the_earlier_folder_back(monkeypatch):
    write(url := in_memory(), EARLIER)
    copy = MemoryFileSystem.cp_file

    def interrupted(self, source, target):
        if source.endswith("new/s.json"):
            raise KeyboardInterrupt
        copy(self, source, target)

    monkeypatch.setattr(MemoryFileSystem, "cp_file", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(url, LATER)
    assert held(url) == EARLIER


def test_a_file_that_arrives_during_the_upload_is_not_deleted(monkeypatch):
    write(url := in_memory(), EARLIER)
    send = MemoryFileSystem.put_file
    monkeypatch.setattr(MemoryFileSystem, "put_file", lambda *a: (send(*a), put(f"{url}/notes")))
    with pytest.raises(InputError, match="Something else wrote"):
        write(url, LATER)
    assert held(url) == EARLIER | {"notes": b"mine"}


def test_a_store_that_cannot_copy_is_written_too(monkeypatch):
    monkeypatch.setattr(MemoryFileSystem, "cp_file", fsspec.AbstractFileSystem.cp_file)
    write(url := in_memory(), EARLIER)
    write(url, LATER)
    assert held(url) == LATER
