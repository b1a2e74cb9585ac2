import pytest

from epijax.cli import main


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def save(content, name="cases.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def command(capsys):
    """Run epijax in this process: (exit status, standard output, standard error)."""
    return lambda *args: (main([str(arg) for arg in args]), *capsys.readouterr())
