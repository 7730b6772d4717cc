"""The names of files and folders that are passed over, in an inbox or in a zip file."""

import fnmatch
import re
from collections.abc import Callable, Sequence

_SYSTEM_FOLDERS = frozenset({"__MACOSX", "lost+found", "System Volume Information", "$RECYCLE.BIN"})


def name_filter(patterns: Sequence[str]) -> Callable[[str], bool]:
    """Returns a test that is true of the names to pass over."""
    listed = re.compile("|".join(map(fnmatch.translate, patterns)) or "(?!)", re.IGNORECASE).match

    def ignores(name: str) -> bool:
        # A leading dot or tilde marks the temporaries of rsync, Syncthing, macOS and editors.
        return name.startswith((".", "~")) or name in _SYSTEM_FOLDERS or bool(listed(name))

    return ignores
