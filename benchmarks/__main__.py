"""`python -m benchmarks [CASE...]`. Exits with 1 if a target is missed."""

import argparse
import compileall
import os
import platform
import sys
from pathlib import Path

import ingestd
from benchmarks import scale, soundings, throughput

CASES = {
    case.__name__: case
    for case in (
        *(throughput.phoenix, throughput.spam, throughput.receiver),
        *(throughput.backlog, throughput.small_sets, throughput.memory),
        *(throughput.verify, throughput.export),
        *(scale.append, scale.network, scale.restart, scale.latency, scale.reading),
        *(scale.amend, soundings.estimate, soundings.long_records, soundings.report),
    )
}


class Bench:
    def __init__(self, work, peers_python, released, rounds):
        self.work, self.peers_python, self.rounds = work, peers_python, rounds
        self.released, self.missed = released, 0

    def note(self, what, value):
        print(f"  {what:<52} {value}", flush=True)

    def _judge(self, what, value, target, met):
        self.missed += not met
        self.note(what, f"{value:.4g}  ({target}: {'met' if met else 'MISSED'})")

    def at_most(self, what, value, limit):
        self._judge(what, value, f"at most {limit}", value <= limit)

    def at_least(self, what, value, limit):
        self._judge(what, value, f"at least {limit}", value >= limit)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--work", type=Path, default=Path("build/bench"), help="needs 50 GB")
    parser.add_argument("--peers-python", default=".venv-peers/bin/python")
    parser.add_argument("--released", default=".venv-released/bin/ingestd", help="1.0.0")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"there is no case {', '.join(unknown)}")
    compileall.compile_dir(Path(ingestd.__file__).parent, quiet=1)  # as pip does for the peers
    bench = Bench(
        arguments.work.absolute(), arguments.peers_python, arguments.released, arguments.rounds
    )
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in arguments.cases or CASES:
        print(name, flush=True)
        CASES[name](bench)
    return 1 if bench.missed else 0


sys.exit(main())
