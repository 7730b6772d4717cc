"""The docs and the shipped files, held against the product."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys

import pytest

from ingestd.cli import cli
from ingestd.service.state.events import EVENTS
from tests.harness import PROJECT, command, needs
from tests.samples import put

PACKAGE = PROJECT / "ingestd"
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]


def page(name):
    return (PROJECT / "docs" / name).read_text()


def code_blocks(text):
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_no_pattern_is_possessive():
    """The Python 3.11.2 of Debian 12 matches some of them wrongly."""
    for path in PACKAGE.rglob("*.py"):
        assert not re.search(r"[\])\w][*+?]\+", path.read_text()), path


def test_the_events_page_is_up_to_date(capsys):
    runpy.run_path(PROJECT / "tools" / "events_page.py", run_name="__main__")
    assert page("events.md") == capsys.readouterr().out, "run `make docs`"
    assert all(event.action for event in EVENTS.values() if event.level != "info")


def test_the_docs_name_every_command_and_only_real_events_and_pages():
    for name in cli.list_commands(None):
        assert f"`{name}" in page("commands.md")
        assert command(name, "--help").code == 0
    for path in PAGES:
        text = path.read_text()
        assert (
            set(re.findall(r"`((?:set|qc|station|disk|sounding)\.[a-z_]+)`", text)) <= EVENTS.keys()
        )
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text):
            assert (path.parent / target).exists(), (path, target)
            if anchor:
                assert (
                    f"# {anchor.replace('-', ' ')}\n" in (path.parent / target).read_text().lower()
                )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "made"),
    [
        ("science.md", {"timeseries.png", "spectrum.png", "0412.h5", "0412.csv"}),
        ("soundings.md", {"0412.edi", "change.png", "report.html"}),
    ],
)
def test_the_examples_for_scientists_run(tmp_path, monkeypatch, name, made):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    in_readme = [each for each in code_blocks(PAGES[0].read_text()) if each[0] == "python"]
    for language, code in code_blocks(page(name)) + in_readme * (name == "science.md"):
        if language == "toml":
            put(tmp_path / "config.toml", code)
        elif language == "python":
            exec(code, namespace)
        for line in code.splitlines() if language == "sh" else ():
            result = command(*shlex.split(line)[1:])
            assert result.code == 0, (line, result.err)
    assert made <= set(os.listdir())


def test_the_tutorial_gives_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config, tables = put(tmp_path / "config.toml", ""), []
    for language, code in code_blocks(page("tutorial.md")):
        if language == "toml":
            config.write_text(config.read_text() + code)
        for line in code.splitlines() if language == "sh" else ():
            result = command(*shlex.split(line)[1:], *(("--settle", 0) if " once " in line else ()))
            assert result.code == 0 or " status " in line, (line, result.out, result.err)
            tables += re.findall(r"^0\.1 +(\S+) .*? (\S+) \+- \S+ +-13", result.out, re.MULTILINE)
    assert [[round(float(rho) / 25) for rho in each] for each in tables] == [[4, 4], [1, 4]]
    assert {"sounding.png", "sounding.edi", "report.html"} <= set(os.listdir())


def test_the_examples_of_corrections_run(site, monkeypatch):
    monkeypatch.chdir(site.folder)
    site.config.write_text("")
    for language, code in code_blocks(page("corrections.md")):
        if language == "toml":
            site.config.write_text(site.config.read_text() + code)
        for line in code.splitlines() if language == "sh" else ():
            if not line.startswith("ingestd"):
                subprocess.run(line, shell=True, check=True)
                continue
            result = command(*shlex.split(line)[1:])
            assert result.code == 0, (line, result.err)
            assert not re.search(r"\b0 timesteps", result.out), line
    assert site.open().stations() == ["0412", "north", "south"]
    (north,), (south, _) = site.metadata("north", 150), site.metadata("south", 150)
    assert (north.channels[0].dipole_m, north.channels[0].reversed) == (48.2, True)
    assert (south.channels[0].dipole_m, south.channels[2].sensor) == (80, "54312")
    assert (south.missing_calibrations(), len(site.metadata("north", 2400))) == ([], 2)
    assert [
        (each.start[11:16], each.revision, each.channels[3].dipole_m)
        for each in site.metadata("0412")
    ] == [("11:50", 1, 60), ("11:51", 1, 60), ("12:02", 3, 60), ("12:03", 1, 60)]
    site.assert_intact()


@needs("rsync")
def test_the_examples_of_copies_run(site, monkeypatch):
    monkeypatch.chdir(site.folder)
    said = ""
    for line in (line for _, code in code_blocks(page("copies.md")) for line in code.splitlines()):
        if line.startswith("ingestd"):
            result = command(*shlex.split(line)[1:])
            assert result.code == 0, (line, result.out, result.err)
            said += result.out
        else:
            subprocess.run(line, shell=True, check=True)
    assert "Rebuilt" in said
    assert command("ls", "far-copy").out.split()[:16] == command("ls", "archive").out.split()[:16]


def test_every_row_of_the_guarantees_names_tests_that_exist():
    tests = "".join(path.read_text() for path in (PROJECT / "tests").rglob("test_*.py"))
    rows = re.findall(r"^\| (?!step |fault |---).*", page("guarantees.md"), re.MULTILINE)
    assert len(rows) > 20
    for row in rows:
        names = re.search(r"<!-- (.+) -->", row)[1].split()
        assert all(f"def test_{name}" in tests for name in names), row


@pytest.fixture
def troubled(site):
    """A run that has raised a warning and an error."""
    site.configure(health={"metrics_file": site.folder / "ingestd.prom"})
    command("simulate", site.inbox, "--instrument", "spam", "--intervals", 1, "--fault", "flat")
    put(site.inbox / "bad.ts.json", "bad")
    return site


@needs("jq")
def test_the_jq_examples_work_on_a_real_log(troubled):
    daemon = troubled.start()
    daemon.wait("daemon.heartbeat", alerts=2)
    log = "Started by systemd.\n" + "".join(f"{json.dumps(event)}\n" for event in daemon.events)

    def run(example, text):
        pipeline = example.partition(" | ")[2]
        return subprocess.run(pipeline, shell=True, input=text, capture_output=True, text=True)

    warnings, quality, heartbeat = (code for _, code in code_blocks(page("monitoring.md")))
    assert "qc.flat 0412 all samples lie at" in run(warnings, log).stdout
    assert run(quality, log).stdout == "0412 Ex: all samples lie at 0.0012 V\n"
    assert (run(heartbeat, log).returncode, run(heartbeat, "").returncode) == (0, 1)


@needs("promtool")
def test_the_prometheus_rules_fire_on_real_metrics(troubled):
    command("simulate", troubled.inbox, "--instrument", "phoenix-binary", "--intervals", 1)
    troubled.once(code=1)
    text = (troubled.folder / "ingestd.prom").read_text()
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)
    lines = [line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#")]
    assert {name.partition("{")[0] for name, _ in lines} == set(
        re.findall(r"`(ingestd_\w+)`", page("monitoring.md"))
    )
    # After half an hour the host dies.
    series = [{"series": n, "values": f"{float(v):f}x30"} for n, v in lines]

    def firing(minutes, *names):
        expected = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in names]
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {"expr": query, "eval_time": f"{minutes}m", "exp_samples": expected}

    checks = [
        firing(1, "IngestdError"),
        firing(20, "IngestdError", "IngestdWarning", "IngestdDown"),
        firing(60, "IngestdGone"),
    ]
    suite = {
        "rule_files": [str(PROJECT / "monitoring" / "prometheus-rules.yml")],
        "tests": [{"interval": "1m", "input_series": series, "promql_expr_test": checks}],
    }
    subprocess.run(
        ["promtool", "test", "rules", put(troubled.folder / "suite.yml", json.dumps(suite))],
        check=True,
    )


@needs("systemd-analyze")
def test_the_units_are_valid_and_hardened(tmp_path):
    units = [
        put(
            tmp_path / path.name, path.read_text().replace("/usr/local/bin/ingestd", sys.executable)
        )
        for path in (PROJECT / "systemd").iterdir()
        if path.suffix in (".service", ".timer")
    ]
    verdict = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (verdict.returncode, verdict.stdout, verdict.stderr) == (0, "", "")
    for unit in tmp_path.glob("*.service"):
        subprocess.run(
            ["systemd-analyze", "security", "--offline=true", "--threshold=20", unit],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        name, *arguments = re.search(r"ExecStart=\S+ (.*)", unit.read_text())[1].split()
        assert all(
            flag in command(name, "--help").out for flag in arguments if flag.startswith("--")
        )


def test_the_demo(tmp_path):
    done = subprocess.run(
        [sys.executable, PROJECT / "tools" / "demo.py", tmp_path / "demo"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.findall(r"(?:warning|error) +(\S+)", done.stdout) == ["sounding.changed"]
    assert "32 timesteps" in done.stdout
    assert re.search(
        r"At station slope.*has changed by -1\d.*demo/report.html\n$", done.stdout, re.DOTALL
    )
