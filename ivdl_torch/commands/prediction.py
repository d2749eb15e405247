"""A run of the predict command."""

import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from ivdl_torch.atomic import whole_file
from ivdl_torch.commands.arguments import Prediction
from ivdl_torch.commands.config import check_id
from ivdl_torch.commands.console import collected_warnings, say
from ivdl_torch.commands.effects_file import check_format, effect_columns, write_effects
from ivdl_torch.commands.run_folder import check_apart
from ivdl_torch.commands.source import read_as_text
from ivdl_torch.data.files import read_table
from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.estimator import IVDL


def predict(request: Prediction) -> None:
    pass
