"""What a person sees."""

import re
import shlex
import shutil

from ingestd.cli import cli
from ingestd.service import EVENTS
from tests.harness import command, on_terminal
from tests.monitored import station
from tests.samples import document, edit, put, write_calibrations, write_phoenix, write_spam


def test_once_shows_progress_warnings_with_their_remedy_and_a_summary(site):
    for offset in (0, 2, 6):
        write_spam(site.inbox, offset)
    write_calibrations(site.inbox)
    write_phoenix(site.inbox, document(data_units="mV"), name="a\x1b[2J.ts.json")
    lines, shown = on_terminal("once", "--config", site.config, cwd=site.folder)
    assert "Storing" in shown
    assert [re.sub(r"in \d+ s", "in N s", line) for line in lines] == [
        "set.rejected inbox/a\\x1b[2J.ts.json",
        "  data_units is 'mV'; only volts are accepted",
        "  > Export the recording again, in volts.",
        "qc.gap 0412 250 Hz all from 2024-05-17T12:00:04Z",
        "  2 s of data are missing",
        "  > Look for a file that was not uploaded, or an outage of the instrument.",
        "4 sets in N s: 3 new, 1 rejected.",
        "Calibration and note files kept: 2.",
        "Warnings: 1 qc.gap.",
        "This needs attention. See `ingestd status archive`.",
    ]


def test_a_flood_of_warnings_is_counted_and_a_quiet_pass_says_so(site):
    for number in range(14):
        write_spam(site.inbox, 4 * number)
    lines, _ = on_terminal("once", "--config", site.config)
    assert sum(line.startswith("qc.gap") for line in lines) == 10
    assert (sum(line.startswith("  > ") for line in lines), lines[-2]) == (
        1,
        "Warnings: 13 qc.gap.",
    )
    assert on_terminal("once", "--config", site.config)[0] == ["No new set was stored."]
    assert site.once().out == ""


def test_an_interrupted_pass_says_so(site):
    write_spam(site.inbox)
    put(
        site.archive / "0412" / ".a.h5.ingestd-new", ""
    )  # its removal shows that the pass has begun
    flags = ("--config", site.config, "--settle", 60)
    lines, _ = on_terminal("once", *flags, until_shown="archive.recovered")
    assert lines[-1].startswith("Interrupted.")


def test_run_shows_a_short_line_for_each_event(site):
    write_spam(site.inbox)
    lines, _ = on_terminal("run", "--config", site.config, until_shown="samples", cwd=site.folder)
    assert "set.ingested 0412 250 Hz 2024-05-17T12:00:00Z, 500 samples" in [
        each[9:] for each in lines
    ]
    assert (lines[-1][9:], max(map(len, lines)) < 80) == (
        "daemon.stopped 1 stored, 0 waiting",
        True,
    )
    for event in EVENTS.values():
        assert set(re.findall(r"{(\w+)", event.short)) <= {*event.fields, "subject"}


def test_long_commands_show_progress(site):
    write_spam(site.inbox)
    site.once()
    assert "Verifying" in on_terminal("verify", site.archive)[1]
    csv = ("--station", "0412", "--format", "csv", "-o", site.folder / "a.csv")
    assert "Exporting" in on_terminal("export", site.archive, *csv)[1]


def test_the_help_groups_the_commands_and_each_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    put(
        tmp_path / "config.toml",
        'inbox = {paths = ["incoming"], settle_seconds = 0}\narchive = {path = "archive"}\n'
        "health = {disk_low = 0}\nretention = {max_age_days = 9999}\n"
        'versions = {v = {steps = [{filter = "fill_nan"}]}}',
    )
    made, text = write_spam(tmp_path / "incoming"), command("--help").out
    assert re.findall(r"^(\w.*):$", text, re.MULTILINE)[1:3] == ["Storing", "Checking"]
    examples = [shlex.split(line) for line in re.findall(r"\$ ingestd (.*)", text)]
    assert [name for name, *_ in examples] == cli.list_commands(None)
    for name, *arguments in examples:
        assert f"ingestd {name} {arguments[0]}" in command(name, "--help").out
        if name == "run":
            assert "daemon.stopped" in on_terminal(name, *arguments, until_shown="ready")[1]
        else:
            if name == "revert":
                edit(made.header, "58.7", "5.87")
                command("once", "--config", "config.toml")
            if name == "estimate":
                shutil.rmtree("archive"), shutil.rmtree("incoming")
                station(tmp_path / "incoming").write_all()
                command("once", "--config", "config.toml")
            files = (made.raw if each.startswith("incoming/") else each for each in arguments)
            assert (result := command(name, *files)).code == 0, (name, result.out, result.err)
