"""Starts the `eegdl` command. It needs no other package, so that it can name one that a small install lacks."""

import sys

from eegdl.cli.exit_codes import EXIT_MISTAKE
from eegdl.errors import EegdlError, naming_missing_packages


def start() -> None:
    try:
        with naming_missing_packages():
            from eegdl.cli.main import main
    except EegdlError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(EXIT_MISTAKE)
    main()
