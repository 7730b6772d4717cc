"""The shape of the code: which package may import which, and what."""

import ast
import importlib

import pytest

from ingestd.formats.registry import INSTRUMENTS
from tests.harness import PROJECT

INSTRUMENT_FOLDERS = {type(each).__module__.split(".")[2] for each in INSTRUMENTS}
# Within each package, a part imports only from later rows. Parts that are not listed come last.
LAYERS = {
    "ingestd": [
        {"__main__"},
        {"cli"},
        {"service", "plot", "export", "simulate"},
        {"inbox", "archive"},
        {"formats", "signal", "estimator"},
        {"config"},
    ],
    "ingestd.archive": [
        {"api", "copies"},
        {"correct", "soundings"},
        {"write", "read", "integrity"},
        {"catalogue", "recovery", "window_files"},
        {"transaction"},
        {"layout", "atomic"},
    ],
    "ingestd.formats": [
        {"files"},
        {"sets"},
        {"unclaimed"},
        {"registry"},
        {"phoenix_binary"},
        INSTRUMENT_FOLDERS,
        {"instrument"},
    ],
    "ingestd.service": [
        {"daemon", "once", "after_correction"},
        {"service"},
        {"report"},
        {"health", "upkeep", "soundings"},
        {"ingest"},
    ],
}
FILES = {
    ".".join(path.relative_to(PROJECT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (PROJECT / "ingestd").rglob("*.py")
}
NODES = {name: list(ast.walk(ast.parse(path.read_text()))) for name, path in FILES.items()}
PACKAGES = sorted(name for name, path in FILES.items() if path.name == "__init__.py")
IMPORTS = [
    (importer, getattr(node, "module", alias.name), alias.name)
    for importer, nodes in NODES.items()
    for node in nodes
    if isinstance(node, ast.Import | ast.ImportFrom)
    for alias in node.names
]


def is_inside(module, package):
    return f"{module}.".startswith(f"{package}.")


@pytest.mark.parametrize("package", [name for name in PACKAGES if name != "ingestd"])
def test_a_package_says_its_job_and_others_import_only_what_it_offers(package):
    face = importlib.import_module(package)
    assert face.__doc__
    assert all(hasattr(face, name) for name in face.__all__)
    for importer, module, name in IMPORTS:
        if is_inside(module, package) and not is_inside(importer, package):
            assert (module, name in face.__all__) == (package, True), importer


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_one_way(package):
    def part(module):
        return module.removeprefix(f"{package}.").partition(".")[0]

    def depth(module):
        rows = LAYERS[package]
        return next((n for n, row in enumerate(rows) if part(module) in row), len(rows))

    for importer, module, name in IMPORTS:
        target = f"{module}.{name}" if f"{module}.{name}" in FILES else module
        within = all(each.startswith(f"{package}.") for each in (importer, target))
        if within and part(importer) != part(target):
            is_last = depth(target) == len(LAYERS[package])
            assert depth(target) > depth(importer) or is_last, (importer, target)


def test_only_the_archive_uses_h5py_and_only_the_service_is_asynchronous():
    assert {name.split(".")[1] for name, module, _ in IMPORTS if module == "h5py"} == {"archive"}
    assert {
        name.split(".")[1]
        for name, nodes in NODES.items()
        if any(isinstance(node, ast.AsyncFunctionDef) for node in nodes)
    } == {"service"}


def test_the_tests_folders_mirror_the_packages():
    folders = {path.parent for path in (PROJECT / "tests").rglob("test_*.py")}
    mirrored = {
        ".".join(["ingestd", *each.relative_to(PROJECT / "tests").parts]) for each in folders
    }
    assert mirrored == set(PACKAGES)
