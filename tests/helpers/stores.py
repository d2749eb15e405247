"""Stores for the tests of URLs: one in memory, and an S3 server on the loopback."""

import os
import shutil
import socket
import subprocess
import time
import uuid
from contextlib import contextmanager
from http.client import HTTPConnection

import fsspec
import pytest

KEY, SECRET = "tests", "not-a-secret"


def in_memory():
    """The URL of a folder that no other test uses."""
    return f"memory://{uuid.uuid4().hex}"


def held(url):
    """The bytes of every file under a URL, hidden ones too, by its path from there."""
    system, root = fsspec.url_to_fs(url)
    system.invalidate_cache()
    paths = [path for path in system.find(root) if not path.endswith("/")]
    return {path[len(root) + 1 :]: system.cat_file(path) for path in paths}


def put(url, content=b"mine"):
    system, path = fsspec.url_to_fs(url)
    system.pipe_file(path, content)


def upload(local, url):
    for file in local.rglob("*") if local.is_dir() else [local]:
        if file.is_file():
            put(f"{url}/{file.relative_to(local)}".removesuffix("/."), file.read_bytes())
    return url


@contextmanager
def s3_server(folder):
    """Yield MinIO's process, with s3fs led to it and to nothing else, and a bucket ``study``."""
    s3fs = pytest.importorskip("s3fs")
    if not shutil.which("minio"):
        pytest.skip("minio is not installed.")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    own = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "HOME": str(folder)}
    own |= dict.fromkeys(("MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"), "off")
    own["MINIO_CI_CD"] = "on"  # It then reserves little memory.
    command = [shutil.which("minio"), "server", "--quiet", f"--address=127.0.0.1:{port}"]
    with (
        subprocess.Popen([*command, folder / "data"], env=own, stdout=subprocess.DEVNULL) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        try:
            for name in list(os.environ):
                if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
                    patch.delenv(name)
            for name, value in _client_of(port, folder).items():
                patch.setenv(name, str(value))
            patch.setitem(fsspec.config.conf, "s3", {})
            s3fs.S3FileSystem.clear_instance_cache()
            _wait_for(server, port)
            fsspec.filesystem("s3").mkdir("study")
            yield server
        finally:
            server.kill()
            s3fs.S3FileSystem.clear_instance_cache()


def _client_of(port, folder):
    return {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_MAX_ATTEMPTS": 1,
        "AWS_CONFIG_FILE": folder / "none",
        "AWS_SHARED_CREDENTIALS_FILE": folder / "none",
        "FSSPEC_CONFIG_DIR": folder / "none",
    }


def _wait_for(server, port):
    for _ in range(600):
        assert server.poll() is None, "minio stopped."
        connection = HTTPConnection("127.0.0.1", port, timeout=5)
        try:
            connection.request("GET", "/minio/health/cluster")
            if connection.getresponse().status == 200:
                return
        except OSError:
            pass
        finally:
            connection.close()
        time.sleep(0.1)
    pytest.fail("minio did not start.")
