"""The ledger only spares work; the archive is the truth."""

import pytest

from tests.samples import put, write_spam


def test_a_corrupt_ledger_is_replaced(site):
    write_spam(site.inbox)
    site.once()
    put(site.archive / ".ingestd" / "ledger.sqlite", b"not a database" * 100)
    site.once().one("set.duplicate")
    assert site.once().events == []


@pytest.mark.parametrize("loss", ["deleted", "restored from an older copy"])
def test_the_ledger_is_not_believed_against_the_archive(site, loss):
    write_spam(site.inbox, 0)
    site.once()
    ((path, older),) = site.contents().items()
    write_spam(site.inbox, 2)
    site.once()
    path.unlink() if loss == "deleted" else path.write_bytes(older)
    site.once().one("archive.missing")
    assert site.timesteps() == 2
