"""The report, in a real browser."""

import html
import json
import os
import re
import subprocess

import pytest

from tests.harness import command, needs, until
from tests.monitored import WINDOW, station
from tests.samples import put

NAME = "<script>alert(1)</script>$verdict"
# The page forbids scripts but its own, so it is looked at from a frame of a phone's width.
FRAME = """<iframe src="report.html" width=360 height=900 onload="
const page = this.contentDocument, all = each => [...page.querySelectorAll(each)];
document.body.textContent = JSON.stringify({
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  titles: all('h1, h2').map(each => each.textContent),
  scripts: page.scripts.length,
  charts: all('svg').map(each => each.getBoundingClientRect().width),
  is_old: !page.getElementById('old').hidden,
  fetched: this.contentWindow.performance.getEntriesByType('resource').length,
})"></iframe>"""


def seen_in_chromium(folder):
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    call = [
        *("chromium", "--headless", "--no-first-run", *(f"--disable-{each}" for each in quiet)),
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        *("--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files"),
        *(f"--user-data-dir={folder / 'profile'}", "--dump-dom"),
        put(folder / "frame.html", FRAME).as_uri(),
    ]
    dumped = subprocess.run(call, capture_output=True, text=True, check=True).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", dumped, re.DOTALL)[1]))


@needs("chromium")
@pytest.mark.slow
def test_the_page_fits_a_phone_needs_nothing_else_and_keeps_names_as_text(site):
    site.configure(soundings={"window_seconds": WINDOW}, stations={"10431": {"name": NAME}})
    station(site.inbox, 2, "phoenix-binary", wiring="ex_reversed").write_all()
    put(site.inbox / f"{'<img src=x>' * 20}.ts.json", "<b>")
    site.once(1)
    page = site.folder / "report.html"
    assert command("report", site.archive, "-o", page).code == 0
    page.write_text(page.read_text().replace('data-after=""', 'data-after="1"'))
    seen = seen_in_chromium(site.folder)
    assert seen["titles"] == ["CRITICAL", "Open alerts", NAME]
    assert (seen["overflow"], seen["scripts"], seen["fetched"], seen["is_old"]) == (0, 1, 0, True)
    assert [width > 280 for width in seen["charts"]] == [True] * 4


def test_the_daemon_keeps_it_fresh_and_it_tells_of_a_stop(site):
    page = site.folder / "report.html"
    site.configure(soundings={"window_seconds": WINDOW}, health={"report_file": page})
    daemon = site.start()
    station(site.inbox).write_all()
    until(lambda: page.exists() and "The latest sounding" in page.read_text())
    assert "<h1>OK</h1>" in page.read_text()
    daemon.stop()
    assert "the daemon is not running" in page.read_text()
