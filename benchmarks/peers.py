"""The scripts that ingestd replaces: `python peers.py NAME[+FLAG] INBOX OUTPUT`.

Each imports only what it needs, since the whole process is timed. They run in an environment of
their own, because REDA's writer fails on pandas 3.
"""

import json
import sys
from pathlib import Path

COMPONENTS = {"E1": "ex", "E2": "ey", "H1": "hx", "H2": "hy", "H3": "hz"}


def load_json(inbox):
    with next(inbox.glob("*.ts.json")).open() as file:
        return json.load(file)


def write_mth5(output, channels, *, compressed):
    """At its most favourable: one run, no metadata to validate, and no fsync.

    mth5 0.6.9 defaults to shuffle and gzip, but loses that setting on the way to a station. So a
    plain script writes uncompressed files, and `compressed` passes the defaults on by hand.
    """
    from mth5.mth5 import MTH5

    file = MTH5()
    file.open_mth5(output, "w")
    file.add_survey("survey")
    run = file.add_station("station", survey="survey").add_run("a")
    for name, values in channels:
        options = file.dataset_options if compressed else {}
        run.add_channel(name, "electric" if name[0] == "e" else "magnetic", values, **options)
    file.close_mth5()


def joined(document, tag):
    import numpy as np

    return np.concatenate([block[tag] for block in document["data"]])


def json_to_mth5(inbox, output, *, compressed=False):
    document = load_json(inbox)
    write_mth5(
        output,
        ((name, joined(document, tag)) for tag, name in COMPONENTS.items()),
        compressed=compressed,
    )


def json_to_reda(inbox, output):
    import pandas as pd
    from reda.exporters.tsert_export import tsert_export

    document = load_json(inbox)
    frame = pd.DataFrame({tag: joined(document, tag) for tag in COMPONENTS})
    frame["timestep"] = pd.Timestamp(document["start_time"], unit="s").as_unit("ns")
    tsert_export(str(output)).add_data(frame, "base")


def resistics_to_mth5(inbox, output, *, compressed=False):
    from resistics.time.reader_spam import TimeReaderSPAM

    data = TimeReaderSPAM(str(inbox)).getUnscaledSamples()
    write_mth5(
        output,
        ((name.lower(), values) for name, values in data.data.items()),
        compressed=compressed,
    )


def mt_io_to_mth5(inbox, output):
    """mth5's own importer, which reads with mt-io."""
    from mth5.clients import PhoenixClient

    client = PhoenixClient(
        inbox,
        save_path=output,
        receiver_calibration_dict=output.parent,
        sensor_calibration_dict=output.parent,
    )
    client.make_mth5_from_phoenix()


def aurora(export, output):
    """With Hamming windows of 128, which suit these data far better than its defaults."""
    from aurora.config.config_creator import ConfigCreator
    from aurora.pipelines.process_mth5 import process_mth5
    from mth5.processing import KernelDataset, RunSummary

    summary, dataset = RunSummary(), KernelDataset()
    summary.from_mth5s(sorted(export.glob("*.h5")))
    dataset.from_run_summary(summary, "10431", "10432")
    config = ConfigCreator().create_from_kernel_dataset(dataset, num_samples_window=128)
    for level in config.decimations:
        level.stft.window.type = "hamming"
    result = process_mth5(config, dataset)
    impedance = result.impedance.values
    pairs = [[[[z.real, z.imag] for z in row] for row in each] for each in impedance.tolist()]
    output.write_text(json.dumps({"period": result.period.tolist(), "impedance": pairs}))


def hash_and_parse(inbox, _output):
    """The floor: one core, and nothing checked or stored."""
    import hashlib

    import simdjson

    digest, parser = hashlib.sha256(), simdjson.Parser()
    with next(inbox.glob("*.ts.json")).open("rb", buffering=1 << 22) as file:
        for line in file:
            digest.update(line)
            if line.endswith(b"],\n"):
                parser.parse(line[line.index(b"[") : -2]).as_buffer(of_type="d")
    print(digest.hexdigest())


if __name__ == "__main__":
    name, _, flag = sys.argv[1].partition("+")
    globals()[name](Path(sys.argv[2]), Path(sys.argv[3]), **({flag: True} if flag else {}))
