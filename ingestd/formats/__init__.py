"""Instrument files as headers, samples and calibrations. No archive is involved."""

from ingestd.formats.files import open_recording, read_calibration, read_recording
from ingestd.formats.parsing.recording import LoadedRecording, Recording

__all__ = ["LoadedRecording", "Recording", "open_recording", "read_calibration", "read_recording"]
