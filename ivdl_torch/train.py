"""``python -m ivdl_torch.train --config FILE``: estimate each row's effect and save the run."""

import sys
from collections.abc import Sequence

from ivdl_torch.commands.arguments import Training, parse_training
from ivdl_torch.commands.config import config_values
from ivdl_torch.commands.console import exit_status, say
from ivdl_torch.commands.mistakes import all_at_once
from ivdl_torch.commands.plain_yaml import dump_yaml
from ivdl_torch.commands.run_folder import check_run_folder

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    return exit_status(lambda: _train(sys.argv[1:] if argv is None else argv))


def _train(argv: Sequence[str]) -> None:
    with all_at_once(draft := parse_training(argv)):
        _run(draft.checked())


def _run(request: Training) -> None:
    if request.print_config:
        say(dump_yaml(config_values(request.config)).rstrip())
        return
    check_run_folder(request)
    from ivdl_torch.commands.training import train

    train(request)


if __name__ == "__main__":
    sys.exit(main())
