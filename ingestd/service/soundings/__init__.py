"""Making each window's sounding when it is due, and alerting on what they show."""

from ingestd.service.soundings.task import SoundingTask
from ingestd.service.soundings.watch import followed

__all__ = ["SoundingTask", "followed"]
