"""Measurements of ingestd beside its peers. docs/performance.md gives the figures."""
