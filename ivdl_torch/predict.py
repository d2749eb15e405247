"""``python -m ivdl_torch.predict --model DIR --data FILE --output FILE``: effects for new rows."""

import sys
from collections.abc import Sequence

from ivdl_torch.commands.arguments import parse_prediction
from ivdl_torch.commands.console import exit_status
from ivdl_torch.commands.run_folder import check_apart

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    return exit_status(lambda: _predict(sys.argv[1:] if argv is None else argv))


def _predict(argv: Sequence[str]) -> None:
    request = parse_prediction(argv)
    check_apart(request.data, request.output, "data")
    check_apart(request.model, request.output, "model")
    from ivdl_torch.commands.prediction import predict

    predict(request)


if __name__ == "__main__":
    sys.exit(main())
