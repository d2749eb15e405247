"""``python -m ivdl_torch.train --config FILE``: estimate each row's effect and save the run."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext

from ivdl_torch.atomic import check_writable_folder
from ivdl_torch.commands.arguments import parse_training
from ivdl_torch.commands.config import config_values
from ivdl_torch.commands.console import exit_status, say
from ivdl_torch.commands.mistakes import all_at_once
from ivdl_torch.commands.plain_yaml import dump_yaml
from ivdl_torch.commands.run_folder import check_run_folder
from ivdl_torch.urls import is_url

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    return exit_status(lambda: _train(sys.argv[1:] if argv is None else argv))


def _train(argv: Sequence[str]) -> None:
    with all_at_once(draft := parse_training(argv)):
        request = draft.checked()
        if request.print_config:
            say(dump_yaml(config_values(request.config)).rstrip())
            return
        check_run_folder(request)
        if is_url(request.config.output):  # A download may take long, so this does not wait for it.
            check_writable_folder(request.config.output, overwrite=True)
    from ivdl_torch.commands.training import train
    from ivdl_torch.files.fetching import local_table

    path = request.config.data.path
    with local_table(path) if path else nullcontext() as table, all_at_once(draft, table):
        train(request, table)


if __name__ == "__main__":
    sys.exit(main())
