"""Handing data over to other tools. Each writer returns notes for the user."""

from pathlib import Path

from ingestd.archive import Selection
from ingestd.errors import import_extra
from ingestd.export.csv_file import write_csv
from ingestd.export.edi_file import edi_name, edi_text
from ingestd.model import Tick

__all__ = ["edi_name", "edi_text", "write_csv", "write_mth5"]


def write_mth5(selection: Selection, path: Path, tick: Tick) -> list[str]:
    import_extra("mth5", "mth5")
    from ingestd.export import mth5_file

    return mth5_file.write_mth5(selection, path, tick)
