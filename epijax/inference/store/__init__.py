"""The folder that `--out` names. docs/results.md describes its format, which every later version must open."""

from epijax.inference.store.folder import Folder
from epijax.inference.store.run import Run, open_run
from epijax.inference.store.saving import load, save

__all__ = ["Folder", "Run", "load", "open_run", "save"]
