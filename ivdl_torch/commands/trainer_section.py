"""The config's ``trainer`` section, whose loggers and callbacks name classes."""

import ast
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ivdl_torch.errors import InputError, closest, suggestion
from ivdl_torch.settings import check_class_entry
from ivdl_torch.urls import Place, as_place

SWITCHES = {"yes": True, "on": True, "no": False, "off": False}
PATH_KEYS = ("default_root_dir", "save_dir", "dirpath")


def check_trainer(section: dict[str, Any]) -> dict[str, Any]:
    """Check the keys and the shape of the section, without waiting for Lightning to load."""
    known = _trainer_keys() if section else []
    for key, value in section.items():
        if known and key not in known:
            raise InputError(
                f"The config has an unknown key, trainer.{key}.{suggestion(key, known)}",
                key=key,
                meant=closest(key, known),
            )
        if key not in ("logger", "callbacks") and _names_a_class(value):
            raise InputError(f"trainer.{key} cannot name a class. Only logger and callbacks can.")
    # As text, "no" would count as true.
    section = {key: SWITCHES.get(str(value).lower(), value) for key, value in section.items()}
    for key in ("logger", "callbacks"):
        for entry in _entries(section, key):
            _check_entry(key, entry)
    return section


def build_trainer_arguments(section: dict[str, Any]) -> dict[str, Any]:
    """The section with its loggers and callbacks built."""
    from lightning.pytorch import Callback
    from lightning.pytorch.loggers import Logger

    built = {
        key: [_build(key, entry, base) for entry in entries]
        for key, base in (("logger", Logger), ("callbacks", Callback))
        if (entries := _entries(section, key))
    }
    return section | built


def folders_written(section: dict[str, Any]) -> list[Place]:
    """Where the section tells Lightning to write."""
    entries = _entries(section, "logger") + _entries(section, "callbacks")
    groups = [section, *(entry.get("init_args") or {} for entry in entries)]
    return [as_place(str(group[key])) for group in groups for key in PATH_KEYS if group.get(key)]


def _trainer_keys() -> list[str]:
    """Ours and those of Lightning's ``Trainer``, read from its source: the import takes seconds."""
    spec = find_spec("lightning")
    source = Path(str(spec and spec.origin)).parent / "pytorch" / "trainer" / "trainer.py"
    if not source.is_file():
        return []  # Lightning's own check follows.
    nodes = ast.walk(ast.parse(source.read_bytes()))
    methods = (node for node in nodes if isinstance(node, ast.FunctionDef))
    constructors = (method for method in methods if method.name == "__init__")
    keys = [argument.arg for method in constructors for argument in method.args.kwonlyargs]
    return [*keys, "timeout"] if keys else []


def _entries(section: dict[str, Any], key: str) -> list[Any]:
    value = section.get(key)
    if value is None or (key == "logger" and isinstance(value, bool)):
        return []
    return value if isinstance(value, list) else [value]


def _names_a_class(value: Any) -> bool:
    if isinstance(value, dict):
        return "class_path" in value or _names_a_class(list(value.values()))
    return isinstance(value, list) and any(map(_names_a_class, value))


def _check_entry(key: str, entry: Any) -> None:
    check_class_entry(f"trainer.{key}", entry)
    if _names_a_class(entry.get("init_args")):
        raise InputError(f"init_args in trainer.{key} takes plain values, not another class.")


def _build(key: str, entry: dict[str, Any], base: type) -> Any:
    path = entry["class_path"]
    module, _, name = path.rpartition(".")
    try:
        kind = getattr(import_module(module or f"lightning.pytorch.{key.rstrip('s')}s"), name)
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(f"trainer.{key} names {path}, which is not found: {error}.") from error
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"trainer.{key} names {path}, which is not a Lightning {base.__name__}.")
    try:
        return kind(**entry.get("init_args") or {})
    except Exception as error:  # Each class has its own way to refuse an argument.
        raise InputError(f"trainer.{key} cannot build {path}: {error}") from error
