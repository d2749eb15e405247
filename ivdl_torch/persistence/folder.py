"""The saved format: ``model.json``, ``weights.safetensors`` and perhaps ``models.skops``.

With its rows, a model also has ``rows.safetensors`` and some ``rows-N.arrow``. With several
outcomes, each one's number follows ``rows`` in those names.

``model.json`` holds the format number, the content, and checksums of the content and the other
files. They catch damage and careless edits; they are not a signature.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import safetensors.torch
from torch import nn

from ivdl_torch.atomic import whole_folder
from ivdl_torch.errors import InputError
from ivdl_torch.persistence.parameters import restore_backbone
from ivdl_torch.persistence.parts import Parts
from ivdl_torch.urls import Address, as_place, fetched

FORMAT = 3
INDEX, WEIGHTS, MODELS = "model.json", "weights.safetensors", "models.skops"
PARTS = re.compile(r"(weights|rows(-\d+)?)\.safetensors|models\.skops|rows(-\d+){1,2}\.arrow")
MOST_INDEX_BYTES = 2**30  # The names of a category's levels can take 30 MB.
# Containers of numbers inside scikit-learn's trees, which skops does not trust unasked.
TREE_PARTS = (
    "sklearn.tree._tree.Tree",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
)


def write_model(
    folder: Address,
    content: dict[str, Any],
    network: Any,
    overwrite: bool,
    rows: Mapping[str, bytes] | None = None,
) -> None:
    parts = Parts()
    content = content | {"network": parts.describe(network)}
    files = {WEIGHTS: safetensors.torch.save(parts.tensors), **(rows or {})}
    if parts.models:
        files[MODELS] = skops_io().dumps(parts.models)
    content["files"] = {name: checksum(data) for name, data in files.items()}
    index = {"format": FORMAT, "checksum": checksum(canonical(content)), "content": content}
    files[INDEX] = json.dumps(index, indent=1).encode()
    if len(files[INDEX]) > MOST_INDEX_BYTES:
        raise InputError("The names of the categories' levels are too long to save. Shorten them.")
    if isinstance(folder := as_place(folder), Path):
        folder = folder.expanduser()
    held = {entry.name for entry in folder.iterdir()} if overwrite and folder.is_dir() else set()
    if others := sorted(name for name in held - {INDEX} if not PARTS.fullmatch(name)):
        raise InputError(f"{folder} holds {others[0]}, which is not part of a model. Use another.")
    with whole_folder(folder, overwrite) as temporary:
        for name, data in files.items():
            (temporary / name).write_bytes(data)


@contextmanager
def local_model(folder: Address) -> Iterator[Path]:
    """A model's folder on this disk. A URL may name far more by mistake, which is not fetched."""
    wanted = [INDEX, f"model/{INDEX}", "*.safetensors", MODELS, "rows-*.arrow"]
    with fetched(folder, wanted) as path:
        yield path.expanduser()


def read_model(
    folder: Path,
    module: nn.Module | None = None,
    trusted: Sequence[str] = (),
    backbone: Any = None,
) -> tuple[dict[str, Any], Any, dict[str, bytes]]:
    """The content, the network and the files."""
    if not (folder / INDEX).is_file():
        hint = f" Did you mean {folder / 'model'}?" if (folder / "model" / INDEX).is_file() else ""
        raise InputError(f"{folder} is not a saved model: it has no {INDEX}.{hint}")
    with reading(folder):
        content = read_index(folder / INDEX)
        names = filter(PARTS.fullmatch, content["files"])
        files = {name: read_checked(folder / name, content["files"][name]) for name in names}
        models = read_models(files[MODELS], trusted) if MODELS in files else []
        backbone = restore_backbone(content.get("parameters", {}).get("network", {}), backbone)
        parts = Parts(safetensors.torch.load(files[WEIGHTS]), models, module, backbone=backbone)
        return content, parts.rebuild_networks(content["network"]), files


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Whatever goes wrong with the content of a folder is that folder's fault."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The model in {folder} is damaged or was altered: {error}") from error


def read_index(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MOST_INDEX_BYTES:
        raise ValueError(f"{INDEX} is larger than the limit of {MOST_INDEX_BYTES >> 20} MiB.")
    try:
        index = json.loads(path.read_bytes())
        number, content, expected = index["format"], index.get("content"), index.get("checksum")
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise ValueError(f"{INDEX} is cut short or is not a model's index.") from error
    check_format(number, f"The model in {path.parent}")
    # Each format only adds classes and arguments, whose defaults give the earlier ones' numbers.
    if number not in range(1, FORMAT + 1) or checksum(canonical(content)) != expected:
        raise ValueError(f"{INDEX} does not match its checksum.")
    return content


def check_format(number: object, subject: str) -> None:
    if isinstance(number, int) and number > FORMAT:
        raise InputError(
            f"{subject} has format {number}, and this release of ivdl_torch reads formats up to "
            f"{FORMAT}. Upgrade ivdl_torch."
        )


def read_checked(path: Path, expected: str) -> bytes:
    if not path.is_file():
        raise ValueError(f"{path.name} is missing.")
    with path.open("rb") as file:
        if hashlib.file_digest(file, "sha256").hexdigest() != expected:
            raise ValueError(f"{path.name} does not match its checksum.")
    return path.read_bytes()


def read_models(data: bytes, trusted: Sequence[str]) -> list[Any]:
    needed = skops_io().get_untrusted_types(data=data)
    if unknown := [name for name in needed if name not in (*TREE_PARTS, *trusted)]:
        raise InputError(
            "This model's last stage uses types that are not known to be safe. If you trust "
            f"them, load it with trusted={unknown}."
        )
    return skops_io().loads(data, trusted=needed)


def skops_io() -> ModuleType:
    try:
        import skops.io
    except ImportError as error:
        raise InputError(
            "A model with a scikit-learn last stage is saved with skops. Install the extra 'skops'."
        ) from error
    return skops.io


def canonical(content: Any) -> bytes:
    return json.dumps(content, sort_keys=True).encode()


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
