"""The `ingestd` command."""

import gc
import io
import sys

from ingestd.process_settings import tune_process


def main() -> None:
    tune_process()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    from ingestd.cli import cli

    try:
        cli(prog_name="ingestd")
    finally:
        gc.freeze()  # spares the interpreter a last collection on its way out


if __name__ == "__main__":
    main()
