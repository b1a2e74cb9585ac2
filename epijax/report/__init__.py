"""A fit as one HTML page that needs nothing else."""

from epijax.report.page import render, write_report

__all__ = ["render", "write_report"]
