"""Files and tables in, tidy series out. Nothing here imports JAX."""

from epijax.data.dataset import Data
from epijax.data.reader import read
from epijax.data.section import read_section
from epijax.data.toml_file import load_toml
from epijax.data.totals import looks_cumulative
from epijax.data.writer import write_csv

__all__ = ["Data", "load_toml", "looks_cumulative", "read", "read_section", "write_csv"]
