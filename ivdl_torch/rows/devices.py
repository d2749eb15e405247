"""Check the ``trainer`` settings, pick the device, and start DDP's processes."""

import inspect
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, NamedTuple

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins import environments
from lightning.fabric.strategies import DDPStrategy
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from torch import distributed

from ivdl_torch.errors import InputError, suggestion
from ivdl_torch.rows.messages import host_group
from ivdl_torch.settings import check_choice, check_count

PRECISIONS = ("32", "32-true", "bf16-mixed", "16-mixed")
GRADIENT_CLIPPING = ("gradient_clip_val", "gradient_clip_algorithm")
USUAL_TIMEOUT = 1800  # Seconds for which a process waits for the others. It is Lightning's.
UNSUPPORTED = {
    "num_sanity_val_steps": "the untrained network is always validated in full",
    "limit_val_batches": "early stopping needs the held-out loss",
    "overfit_batches": "it would validate on training rows",
    "fast_dev_run": "it would report untrained networks as a result",
    "barebones": "early stopping needs the held-out loss",
}


class Process(NamedTuple):
    """Where this process computes, and its place among those that share the rows."""

    device: torch.device
    rank: int = 0
    ranks: int = 1


def trainer_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Lightning's arguments, checked. One device is the default, whatever a scheduler says."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"trainer must be a dict of Lightning's arguments, not {given!r}.")
    options: dict[str, Any] = {"accelerator": "auto", "devices": 1, **(given or {})}
    if isinstance(options.get("callbacks"), list):  # A Trainer adds its own to the list.
        options["callbacks"] = list(options["callbacks"])
    known = [*inspect.signature(Trainer).parameters, "timeout"]
    for name, value in options.items():
        if name not in known:
            raise InputError(f"trainer has no setting {name!r}.{suggestion(name, known)}")
        if name in UNSUPPORTED and value is not None and value is not False:
            raise InputError(f"trainer.{name} is not supported: {UNSUPPORTED[name]}.")
    check_count("trainer.timeout", options.pop("timeout", USUAL_TIMEOUT), 1)
    # Apple's GPUs lack the double precision that the sums need.
    check_choice("trainer.accelerator", options["accelerator"], ("auto", "cpu", "gpu", "cuda"))
    check_choice("trainer.strategy", options.get("strategy", "auto"), ("auto", "ddp"))
    check_choice("trainer.precision", str(options.get("precision") or 32), PRECISIONS)
    if options["accelerator"] == "auto":
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    elif options["accelerator"] != "cpu" and not torch.cuda.is_available():
        raise InputError(
            "trainer.accelerator asks for a GPU, but PyTorch finds no CUDA GPU on this machine. "
            "Set it to cpu or auto."
        )
    with quiet():
        return {"plugins": cluster(options)} | options


def cluster(options: Mapping[str, Any]) -> list[environments.ClusterEnvironment]:
    """Who starts the processes, where Lightning's own guess would be wrong."""
    if not is_distributed(options):
        return [environments.LightningEnvironment()]
    if environments.TorchElasticEnvironment.detect() or "SLURM_NTASKS" not in os.environ:
        return []
    if os.environ["SLURM_NTASKS"] == "1":
        return [environments.LightningEnvironment()]
    try:
        # Lightning's requeueing would load one stage's checkpoint into every stage.
        slurm = environments.SLURMEnvironment
        return [slurm(auto_requeue=False)] if slurm.detect() else []
    except RuntimeError as error:
        raise InputError(str(error)) from error


def is_distributed(options: Mapping[str, Any]) -> bool:
    devices = options["devices"]
    if devices in ("auto", -1, "-1"):
        devices = 1 if options["accelerator"] == "cpu" else torch.cuda.device_count()
    one = devices in (1, "1") or (isinstance(devices, list) and len(devices) == 1)
    return not one or options.get("strategy") == "ddp" or options.get("num_nodes", 1) != 1


def one_device(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Settings for side fits, which run alone in this process and log nothing."""
    wanted = ("accelerator", "precision", "max_steps", "max_epochs", *GRADIENT_CLIPPING)
    kept = {name: value for name, value in (given or {}).items() if name in wanted}
    if not torch.cuda.is_available():
        return kept | {"accelerator": "cpu"}
    if distributed.is_initialized() and kept.get("accelerator") != "cpu":
        return kept | {"devices": [torch.cuda.current_device()]}  # Each process has its own.
    devices = (given or {}).get("devices")
    return kept | ({"devices": devices[:1]} if isinstance(devices, list) else {})


def start_process(given: Mapping[str, Any] | None) -> Process:
    """Join the other processes, launching them if need be, before any stage sums over them."""
    options = trainer_options(given)
    options.setdefault("logger", False)
    if is_distributed(options) and not distributed.is_initialized() and hasattr(sys, "ps1"):
        raise InputError(
            "Several devices need a process each, which a notebook or a prompt cannot start. Use "
            "the train command or a script, or set trainer.devices to 1."
        )
    try:
        with quiet():
            trainer = Trainer(**options)
            if is_distributed(options) and not distributed.is_initialized():
                shared = {name: options[name] for name in ("accelerator", "devices", "plugins")}
                timeout = timedelta(seconds=int((given or {}).get("timeout", USUAL_TIMEOUT)))
                strategy = DDPStrategy(timeout=timeout)
                Fabric(strategy=strategy, num_nodes=trainer.num_nodes, **shared).launch()
                host_group(timeout)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"The trainer settings cannot be used: {error}") from error
    device = trainer.strategy.root_device
    if not is_distributed(options):
        return Process(device)
    return Process(device, distributed.get_rank(), distributed.get_world_size())


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back Lightning's notices about hardware, without touching a log level."""

    def important(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    sources = [
        "pytorch.utilities.rank_zero",
        "pytorch.accelerators.cuda",
        "fabric.utilities.rank_zero",
        "fabric.utilities.distributed",
    ]
    loggers = [logging.getLogger(f"lightning.{source}") for source in sources]
    for logger in loggers:
        logger.addFilter(important)
    try:
        with warnings.catch_warnings():
            needless = ".*LeafSpec|GPU available but not used|The `srun`|.*sync_dist=True"
            needless += "|Found .* in eval mode|Grad strides do not match"
            needless += "|The AccumulateGrad node's stream"  # Lightning sets DDP up on its own one.
            warnings.filterwarnings("ignore", needless)
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(important)


@contextmanager
def without_requeueing() -> Iterator[None]:
    """In a SLURM job, Lightning would load any ``hpc_ckpt`` file that it finds, unless so named."""
    name = os.environ.get("SLURM_JOB_NAME")
    if "SLURM_NTASKS" not in os.environ:
        yield
        return
    os.environ["SLURM_JOB_NAME"] = "interactive"
    try:
        yield
    finally:
        del os.environ["SLURM_JOB_NAME"]
        os.environ.update({} if name is None else {"SLURM_JOB_NAME": name})
