"""Change notifications for one inbox. They only bring a look forward; scans decide."""

import logging
from collections.abc import Callable, Collection

import anyio
import watchfiles

logging.getLogger("watchfiles").addHandler(logging.NullHandler())
logging.getLogger("watchfiles").propagate = False


async def watch(
    folders: Collection[str],
    stop: anyio.Event,
    live: Callable[[], None],
    changed: Callable[[set[str], set[str]], None],
) -> None:
    """Until `stop` is set, which ends the thread at once where cancelling would take seconds.

    Only these folders are watched: a recursive watch would follow links, and enter what is ignored.
    `live` is called when events have begun to be collected; a scan must cover the time before.
    `changed` gets all the paths, and those of them that were made.
    """
    is_live = False
    async for changes in watchfiles.awatch(
        *folders,
        watch_filter=None,
        debounce=200,
        step=50,
        stop_event=stop,
        rust_timeout=500,
        yield_on_timeout=True,
        force_polling=False,
        recursive=False,
        ignore_permission_denied=False,
    ):
        if not is_live:
            is_live = True
            live()
        if changes:
            made = {path for kind, path in changes if kind == watchfiles.Change.added}
            changed({path for _, path in changes}, made)
