"""Metrics, the report, ablations and the benchmark."""
