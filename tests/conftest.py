import os
from pathlib import Path

import pytest

import epijax as ej
from epijax.cli import main

# The suite neither reads nor fills the cache in the home folder.
os.environ.setdefault("EPIJAX_CACHE", "off")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which is not part of the repository."""
    folder = Path(os.environ.get("EPIJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set EPIJAX_DATA to their folder")
    return folder.resolve()


@pytest.fixture(scope="session")
def school():
    return ej.examples.load("boarding-school")


@pytest.fixture(scope="session")
def school_fit(school):
    return ej.fit(school)


@pytest.fixture
def command(capsys):
    """Runs the epijax command in this process, and returns its exit status, output and messages."""

    def run(*args):
        status = main([str(arg) for arg in args])
        return status, *capsys.readouterr()

    return run
