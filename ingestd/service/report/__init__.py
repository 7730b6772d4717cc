"""One web page that says how the stations are, and needs nothing but itself."""

from ingestd.service.report.page import render_report
from ingestd.service.report.refreshing import keep_report_fresh, write_last_report

__all__ = ["keep_report_fresh", "render_report", "write_last_report"]
