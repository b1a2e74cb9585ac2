"""Timings and long studies. None of this is installed with the package."""
