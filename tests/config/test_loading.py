"""The shipped example, and mistakes in the settings."""

import re
import shutil

import msgspec
import pytest

from ingestd.config.loading import ConfigSource
from ingestd.config.schema import Config
from ingestd.config.topography import read_topography
from ingestd.errors import ConfigError
from tests.harness import PROJECT, command
from tests.samples import put, write_spam

EXAMPLE = (PROJECT / "config.toml").read_text()

MINIMAL = '[inbox]\npaths = ["in"]\n[archive]\npath = "out"\n'


def test_the_example_works_as_it_is(tmp_path):
    config = shutil.copy(PROJECT / "config.toml", tmp_path)
    assert command("check-config", config).code == command("once", "--config", config).code == 0
    write_spam(tmp_path / "inbox")
    command("once", "--config", config, "--settle", 0).one("set.ingested")


def test_the_example_names_every_key_and_shows_the_true_defaults(tmp_path):
    def keys(kind):
        if isinstance(kind, msgspec.inspect.StructType):
            return {
                name for field in kind.fields for name in (field.encode_name, *keys(field.type))
            }
        inner = [getattr(kind, name, None) for name in ("value_type", "item_type")]
        return {
            name
            for each in filter(None, [*inner, *getattr(kind, "types", ())])
            for name in keys(each)
        }

    assert keys(msgspec.inspect.type_info(Config)) <= set(re.findall(r"\w+", EXAMPLE))
    put(tmp_path / "north-slope.xyz", "0,0,0")
    everything = ConfigSource(
        put(tmp_path / "all.toml", re.sub(r"^#(?=\S|    )", "", EXAMPLE, flags=re.M))
    ).load()
    assert len(everything.versions["v1"].steps) == 6
    defaults = re.sub(
        r"Examples?:\n(#\S.*\n)+", "\n", EXAMPLE.partition("# The rest are examples.")[0]
    )
    shown = ConfigSource(
        put(tmp_path / "shown.toml", re.sub(r"^#(?=\S)", "", defaults, flags=re.M))
    ).load()
    assert shown == ConfigSource(put(tmp_path / "plain.toml", EXAMPLE)).load()


@pytest.mark.parametrize(
    ("addition", "named", "hint"),
    [
        ('periode = "day"', "archive.periode", "archive.period?"),
        ("settle_seconds = 3", "archive.settle_seconds", "inbox.settle_seconds?"),
        ('period = "montly"', "archive.period", '"month"?'),
        ('max_file_size = "big"', "archive.max_file_size", "2 GiB"),
        ("[calibratoin]", "calibratoin", "calibration?"),
        ("[daemon]\nworkers = 0", "daemon.workers", ">= 1"),
        ("[qc]\nlevel_factor = nan", "qc.level_factor", "> 1"),
        ('[stations."0412"]\ntime_offset = "1"', "stations.0412.time_offset", "float"),
        ('[stations.a]\nspam_polarity = "emt"', "stations.a.spam_polarity", '"emts"?'),
        ("[stations.a.channels.E1]\nazimuth = 3", "stations.a.channels.E1.azimuth", "azimuth_deg?"),
        ('[stations.a]\ntopography = "none.xyz"', "none.xyz", "Check the path"),
        ('[versions.v1]\nsteps = [{filter = "noch"}]', "versions.v1.steps[0].filter", '"notch"?'),
        (
            '[versions.v1]\nsteps = [{filter = "decimate"}]',
            "steps[0].factor is missing",
            "config.toml",
        ),
        ('[versions.base]\nsteps = [{filter = "fill_nan"}]', "'base' cannot", "taken"),
        ('[housekeeping]\nsources = "move"', "housekeeping.sources", "move_to"),
        ('[housekeeping]\nmove_to = "."', "lies in housekeeping.move_to", "separate"),
        ("= broken", "line 5", "config.toml"),
    ],
)
def test_a_mistake_in_the_settings_is_pointed_at_with_a_hint(tmp_path, addition, named, hint):
    result = command("check-config", "--config", put(tmp_path / "a.toml", f"{MINIMAL}{addition}\n"))
    assert result.code == 2
    assert named in result.err
    assert hint in result.err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_configuration_saved_on_windows(tmp_path, encoding):
    path = put(
        tmp_path / "a.toml",
        MINIMAL.replace("out", "b\u00f6").replace("\n", "\r\n").encode(encoding),
    )
    result = command("check-config", path)
    assert (
        "line 4: this is not UTF-8" in result.err
        if encoding == "latin-1"
        else "/b\u00f6" in result.out
    )


@pytest.mark.parametrize("row", ["#N/A,0,1", "0;0;604,5", "1,,2", "1 2 nan"])
def test_a_doubtful_row_of_topography_is_refused(tmp_path, row):
    good = "# surveyed in May\nname,z,x,y\nold oak,3,1,2\n"
    assert read_topography(put(tmp_path / "good.csv", good)) == ((1, 2, 3),)
    with pytest.raises(ConfigError, match="line 2"):
        read_topography(put(tmp_path / "bad.csv", f"0,0,0\n{row}\n"))
