"""What pyproject.toml promises of its dependencies.

`lowest` prints constraints that pin each to its lower bound. `wheels` asks pip whether the core
installs without a compiler on each supported Python and processor.
"""

import itertools
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
PYTHONS = ("3.11", "3.12", "3.13", "3.14")
MACHINES = ("x86_64", "aarch64")
OLDEST_GLIBC = 28


def lowest():
    extras = itertools.chain(*PROJECT["optional-dependencies"].values())
    for requirement in (*PROJECT["dependencies"], *extras):
        if bound := re.match(r"([\w-]+)>=([\d.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")


def wheels():
    from packaging.requirements import Requirement

    failures = 0
    for python, machine in itertools.product(PYTHONS, MACHINES):
        # pip would judge the markers by the interpreter that it runs on.
        target = {"python_version": python, "platform_machine": machine}
        wanted = [
            f"{each.name}{each.specifier}"
            for each in map(Requirement, PROJECT["dependencies"])
            if not each.marker or each.marker.evaluate(target)
        ]
        tags = ["manylinux2014", *(f"manylinux_2_{n}" for n in range(17, OLDEST_GLIBC + 1))]
        with tempfile.TemporaryDirectory() as folder:
            pip = [sys.executable, "-m", "pip", "install", "--dry-run", "--target", folder]
            pip += ["--only-binary=:all:", f"--python-version={python}"]
            pip += [f"--platform={tag}_{machine}" for tag in tags]
            done = subprocess.run([*pip, *wanted], capture_output=True, text=True)
        print(python, machine, done.stderr.splitlines()[-1] if done.returncode else "has wheels")
        failures += bool(done.returncode)
    return failures


if __name__ == "__main__":
    sys.exit({"lowest": lowest, "wheels": wheels}[sys.argv[1]]())
