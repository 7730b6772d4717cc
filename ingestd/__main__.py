"""The `ingestd` command."""

import os


def main() -> None:
    # Nothing here multiplies matrices, and BLAS would start a spinning thread for each core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from ingestd.cli import cli

    cli(prog_name="ingestd")


if __name__ == "__main__":
    main()
