"""`make agreement` installs aurora, and runs this."""

import numpy as np
import pytest

from tests.harness import command
from tests.monitored import station


@pytest.mark.slow
def test_aurora_finds_the_same_in_our_export(site):
    pytest.importorskip("aurora")
    from aurora.config.config_creator import ConfigCreator
    from aurora.pipelines.process_mth5 import process_mth5
    from mth5.processing import KernelDataset, RunSummary

    station(site.inbox, 8, "phoenix-binary").write_all(), site.once()
    path = site.folder / "export.h5"
    assert (
        command("export", site.archive, "--station", "10431", "--format", "mth5", "-o", path).code
        == 0
    )
    summary, dataset = RunSummary(), KernelDataset()
    summary.from_mth5s([path])
    dataset.from_run_summary(summary, "10431")
    config = ConfigCreator().create_from_kernel_dataset(dataset, num_samples_window=128)
    for level in config.decimations:
        level.stft.window.type = "hamming"
    theirs, ours = process_mth5(config, dataset), site.open().estimate("10431")
    within = np.array(theirs.period) < 5
    assert within.sum() > 12
    for place in ((0, 1), (1, 0)):
        at = np.log(theirs.period[within])
        expected = np.exp(np.interp(at, np.log(ours.period), np.log(ours.impedance[:, *place])))
        ratios = np.array(theirs.impedance)[within][:, *place] / expected
        print(place, np.abs(ratios - 1).max())
        assert np.abs(ratios - 1).max() < 0.02
