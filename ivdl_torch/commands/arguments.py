"""From a command line to checked settings. Imports nothing heavy."""

import argparse
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser, DefaultHelpFormatter, set_loader, set_parsing_settings

from ivdl_torch.commands.config import Config, Data, build_config, check_id
from ivdl_torch.commands.entries import RULES
from ivdl_torch.commands.plain_yaml import MOST_DEPTH, load_yaml, read_yaml
from ivdl_torch.errors import InputError, suggestion
from ivdl_torch.files.options import FileOptions
from ivdl_torch.settings import ALL_NUISANCES, Settings, check_number
from ivdl_torch.urls import Place, Remote, as_place, fetched, is_url

OPENERS = ("class_path", "column", "missing", *RULES)
ENDINGS = (".csv", ".csv.gz", ".tsv", ".parquet")


@dataclass(frozen=True)
class Training:
    """What the train command was asked to do."""

    config: Config
    print_config: bool
    overwrite: bool
    resume: bool


@dataclass(frozen=True)
class Draft:
    """The same, unchecked. A relative data path may also lie in ``folder``."""

    values: dict[str, Any]
    folder: Path | None
    switches: dict[str, bool]

    def checked(self) -> Training:
        """With absolute paths."""
        config = build_config(self.values)
        changes: dict[str, Any] = {"output": _in_full(config.output)}
        if path := config.data.path:
            found = _locate(path, self.folder) if self.folder and not is_url(path) else path
            changes["data"] = {"path": _in_full(found)}
        return Training(build_config(_merged(self.values, changes)), **self.switches)


@dataclass(frozen=True)
class Prediction:
    """What the predict command was asked to do."""

    model: Place
    data: Place
    output: Place
    options: FileOptions
    id: str | None
    alpha: float
    overwrite: bool
    accelerator: str = "cpu"
    backbone: str | None = None
    dose: str | None = None
    cost: float | str | None = None


def parse_training(argv: Sequence[str]) -> Draft:
    parser = _parser("train", "Estimate each row's treatment effect. Options override the config.")
    parser.add_argument("--config", help="A YAML file with the keys below.")
    parser.add_argument("--output", help="The run's folder or URL; runs/CONFIG_NAME if unset.")
    cost = "What treating one row costs, for the report's rule: a number or a column."
    parser.add_argument("--cost", type=float | str, help=cost)
    parser.add_argument("--budget", type=float, help="The share of rows that the rule may treat.")
    rows = "Keep the rows in the saved model, so that it answers by group."
    parser.add_argument("--save_rows", type=bool, help=rows)
    switches = {
        "print_config": "Print the resolved config and stop.",
        "overwrite": "Replace an earlier run, finished or not, of the same name.",
        "resume": "Go on with a run that was stopped.",
    }
    for name, text in switches.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    parser.add_class_arguments(Data, "data")
    parser.add_class_arguments(Settings, "model")
    parser.add_argument(
        "--trainer", type=dict, help="Lightning's own arguments, such as --trainer.devices 2."
    )
    # jsonargparse's own --print_config would print the values before they are resolved.
    rest, free = _split_free_options([word for word in argv if word != "--print_config"])
    overrides = _parse(parser, rest)
    for keys, value in free:
        overrides = _merged(overrides, reduce(lambda inner, key: {key: inner}, keys[::-1], value))
    chosen = {name: overrides.pop(name, None) or f"--{name}" in argv for name in switches}
    return _draft(overrides.pop("config", None), overrides, chosen)


def parse_prediction(argv: Sequence[str]) -> Prediction:
    parser = _parser("predict", "Write a saved model's effect for each row of a file.")
    paths = {
        "model": "A saved model's folder, such as runs/study/model.",
        "data": "The file that holds the covariates.",
        "output": "The file to write: .csv, .csv.gz, .tsv or .parquet.",
    }
    for name, text in paths.items():
        parser.add_argument(f"--{name}", help=f"{text} A path or a URL. Required.")
    parser.add_argument("--id", help="Column to copy to the output; that of training if unset.")
    parser.add_argument("--alpha", type=float, default=0.05, help="One less the intervals' level.")
    parser.add_argument("--accelerator", default="cpu", help="Where to compute: cpu, gpu or auto.")
    parser.add_argument("--backbone", help="The class_path of your own, which is then imported.")
    parser.add_argument("--dose", help="Column of doses at which to give the expected outcome.")
    parser.add_argument("--cost", type=float | str, help="Of a unit, for a curve's best dose.")
    parser.add_argument("--overwrite", action="store_true", help="Replace the output file.")
    parser.add_class_arguments(FileOptions)
    given = _parse(parser, argv)
    if missing := [f"--{name}" for name in paths if not given.get(name)]:
        raise InputError(f"The command needs {' and '.join(missing)}. See --help.")
    model, data, output = (_place(given.pop(name)) for name in paths)
    label, alpha = given.pop("id", None), given.pop("alpha", 0.05)
    check_number("--alpha", alpha, 0, 1)
    check_id(label)
    if not output.name.lower().endswith(ENDINGS):
        raise InputError(f"The output {output.name!r} must end in one of {', '.join(ENDINGS)}.")
    overwrite, accelerator = bool(given.pop("overwrite", False)), given.pop("accelerator", "cpu")
    rest = given.pop("backbone", None), given.pop("dose", None), given.pop("cost", None)
    return Prediction(
        model, data, output, FileOptions(**given), label, alpha, overwrite, accelerator, *rest
    )


def _parser(command: str, description: str) -> ArgumentParser:
    set_loader("plain_yaml", _load_value, exceptions=(InputError,))
    # Otherwise a class_path inside any value would be imported.
    set_parsing_settings(instantiate_subclass_spec_in_any=False)
    return ArgumentParser(
        prog=f"python -m ivdl_torch.{command}",
        usage="%(prog)s [options]",
        description=description,
        parser_mode="plain_yaml",
        formatter_class=_Formatter,
        exit_on_error=False,
    )


class _Formatter(DefaultHelpFormatter):
    """Help without Python's types, and without defaults that say nothing."""

    def _get_help_string(self, action: argparse.Action) -> str:
        silent = action.default in (None, False, argparse.SUPPRESS)
        return f"{action.help}{'' if silent else ' (default: %(default)s)'}"


def _load_value(text: str) -> Any:
    """Only brackets make a list or a mapping, so that a name may hold a colon or a hash."""
    return load_yaml(text) if re.fullmatch(r"[\[{].*|[\w.+-]+", text.strip(), re.DOTALL) else text


def _split_free_options(argv: list[str]) -> tuple[list[str], list[tuple[list[str], Any]]]:
    """Set apart the options that end in a name of Lightning's or the user's, as keys and value."""
    rest, free, words = [], [], iter(argv)
    for word in words:
        option, equals, value = word.partition("=")
        if option == "--model.nuisances":  # One word may stand for this whole section.
            free.append((["model", "nuisances"], _load_value(value if equals else next(words, ""))))
        elif found := re.fullmatch(
            r"--(trainer|data\.keep_rows|data\.labels)\.([^=]+)(?:=(.*))?", word, re.DOTALL
        ):
            text = next(words, "--") if found[3] is None else found[3]
            if text.startswith("--"):
                raise InputError(f"{word} needs a value.")
            keys = found[2].split(".")[:MOST_DEPTH] if found[1] == "trainer" else [found[2]]
            free.append(([*found[1].split("."), *keys], _load_value(text)))
        else:
            rest.append(word)
    return rest, free


def _parse(parser: ArgumentParser, argv: Sequence[str]) -> dict[str, Any]:
    """The options that were given, nested as in a config."""
    actions = parser._option_string_actions
    # jsonargparse would read `--data study.csv` as a config for the whole section.
    sections = {option.rpartition(".")[0] for option in actions} & set(actions)
    for section in sections:
        actions[section].help = argparse.SUPPRESS
    known = [option for option in actions if option not in sections]
    for option in (word.partition("=")[0] for word in argv if word.startswith("--")):
        if option not in known:
            close = [name for name in known if name.endswith(f".{option[2:]}")]
            close += [name for name in known if name == f"{option}.path"]
            hint = f" Did you mean {close[0]!r}?" if close else suggestion(option, known)
            raise InputError(f"There is no option {option}.{hint or ' See --help.'}")
    try:
        return parser.parse_args(list(argv), defaults=False).as_dict()
    except argparse.ArgumentError as error:
        message = " ".join(str(error).split())
        if wrong := re.match(r'Parser key "(.+?)".*[Vv]alue: (.*)', message):
            message = f"--{wrong[1]} cannot be {wrong[2][:80]!r}"
        raise InputError(f"{message.rstrip('.')}. See --help.") from error


def _draft(file: str | None, overrides: dict[str, Any], switches: dict[str, bool]) -> Draft:
    """The config in ``file`` under the overrides."""
    if file is None and "data" not in overrides:
        raise InputError("The command needs --config FILE. See --help.")
    values, place = {}, _place(file) if file else None
    if place:
        with fetched(place) as path:
            values = read_yaml(path)
    if not isinstance(values, dict):
        raise InputError(f"The config {file} must hold keys and values, starting with 'data:'.")
    given = overrides.get("data", {})
    if given.get("path") or given.get("dataset"):  # A new source replaces one of either kind.
        overrides["data"] = {"path": None, "dataset": None} | given
    name = Path(place.name).stem if place else "study"
    values = _merged({"output": f"runs/{name}"} | values, overrides)
    folder = place.parent if isinstance(place, Path) and "path" not in given else None
    return Draft(values, folder, switches)


def _merged(values: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Mappings merge key by key, unless the new one is empty or starts a new rule or class."""
    merged = dict(values)
    for key, value in overrides.items():
        old: Any = values.get(key)
        old = ALL_NUISANCES.get(old) if key == "nuisances" and isinstance(old, str) else old
        both = isinstance(value, dict) and isinstance(old, dict)
        merges = (
            both and value and (key in ("keep_rows", "labels") or value.keys().isdisjoint(OPENERS))
        )
        merged[key] = _merged(old, value) if merges else value
    return merged


def _locate(path: str, config_folder: Path) -> Path:
    """A config's data file: beside the config or in the working folder, but not in both."""
    beside, here = _absolute(config_folder / os.path.expanduser(path)), _absolute(path)  # noqa: PTH111
    in_folder, in_working = os.path.exists(beside), os.path.exists(here)  # noqa: PTH110
    if in_folder and in_working and not beside.samefile(here):
        raise InputError(f"data.path could be {beside} or {here}. Give the full path.")
    return here if in_working else beside


def _place(path: str | Path) -> Place:
    return place if isinstance(place := as_place(path), Remote) else _absolute(place)


def _in_full(path: str | Path) -> str:
    """An absolute path, or the URL as it was given."""
    return str(path if isinstance(place := _place(path), Remote) else place)


def _absolute(path: str | Path) -> Path:
    # Links are not followed: a linked file's format is told by the name that it was given.
    whole = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111
    folder, name = (whole, "") if whole.name == ".." else (whole.parent, whole.name)
    return Path(os.path.realpath(folder)) / name  # Path.resolve raises on a loop of links.
