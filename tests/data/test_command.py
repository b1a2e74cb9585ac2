"""Problem files, `epijax data`, and the CSV that epijax writes."""

import csv
import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import epijax
from epijax.data import load_toml, read_section, write_csv

PROBLEM = '[data]\nfile = "cases.csv"\ntime = "date"\n'
CASES = "date,place,new cases,tests,people\n2020-03-01,=Łódź,1,9,50\n2020-03-02,=Łódź,,9,50\n2020-03-03,=Łódź,4,9,50\n"


def test_output(save, command):
    save(CASES)
    text = 'observe = ["`new cases` ~ poisson(I)"]\n' + PROBLEM + 'region = "place"\nfrom = 2020-03-02\n'
    assert command("data", save(text.encode("utf-8-sig"), "p.toml")) == (
        0,
        "region,series,time,date,value\n'=Łódź,new cases,0,2020-03-02,\n'=Łódź,new cases,1,2020-03-03,4\n",
        "",
    )


def test_repairs_are_listed_and_notes_go_to_standard_error(save, command):
    save(CASES)
    _, out, err = command("data", save(PROBLEM + 'cumulative = ["new cases"]', "p.toml"), "--repairs")
    assert out.splitlines()[1:] == ["all,new cases,0,2,first total is the baseline,1,"]
    assert err.startswith("note: new cases: used 1 first total")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PROBLEM + "cumulativ = []", "Did you mean 'cumulative'"),
        (PROBLEM + "from_ = 1", "Did you mean 'from'"),
        (PROBLEM + 'cumulative = ["new case"]', "Did you mean 'new cases'"),
        (PROBLEM + "cumulative = true", "list of names"),
        (PROBLEM + 'min_total = "many"', "must be a number"),
        (PROBLEM + 'falls = "drop"', "'mask', 'redistribute', 'error'"),
        (PROBLEM + 'line_list = "yes"', "true or false"),
        (PROBLEM + "where = 3", "must map columns"),
        (PROBLEM + "until = 12:00:00", "a date or a number"),
        (PROBLEM + '[data.join]\nfile = "cases.csv"\ncolumn = []', "Did you mean 'columns'"),
        (PROBLEM + "region = place", 'region = place\n           ^\nText needs "quotes"'),
        ("[data]\ntime = 'date'", "needs the path"),
        ("[date]", "Did you mean 'data'"),
        ("data = 3", "needs a [data] table"),
        ("", "needs a [data] table"),
        ('observe = ["cases"]\n' + PROBLEM, "under `observe`"),
        pytest.param("#" * 5_000_001, "too large", id="huge"),
    ],
)
def test_bad_problems_exit_2(save, command, text, message):
    save(CASES)
    status, out, err = command("data", save(text, "p.toml"))
    assert (status, out) == (2, "")
    assert message in err


def test_parameter_columns_come_from_either_table(save, tmp_path):
    save(CASES)
    save("place,area\n=Łódź,7\n", "more.csv")
    section = load_toml(save(PROBLEM + 'region = "place"\n[data.join]\nfile = "more.csv"', "p.toml"))["data"]
    data = read_section(section, tmp_path, observed=["new cases"], columns=["area", "people"])
    assert data.constants.to_dict("records") == [{"area": 7, "people": 50}]


@pytest.mark.parametrize(
    ("error", "status"), [(epijax.FitError("x"), 1), (OSError("x"), 2), (KeyboardInterrupt(), 130)]
)
def test_exit_status(command, monkeypatch, error, status):
    def fail(args):
        raise error

    monkeypatch.setattr("epijax.cli.data.run", fail)
    assert command("data", "p.toml")[0] == status


def test_version_and_usage(command):
    assert command("--version")[:2] == (0, f"epijax {epijax.__version__}\n")
    assert command()[0] == 2


def test_imports_stay_light_and_output_is_utf8_in_any_locale(save):
    save(CASES)
    script = (
        "import sys; from epijax.cli import main; main(['--help']); assert 'pandas' not in sys.modules;"
        "main(['data', sys.argv[1]]); assert 'jax' not in sys.modules"
    )
    arguments = [sys.executable, "-c", script, save(PROBLEM + 'region = "place"', "p.toml")]
    done = subprocess.run(arguments, capture_output=True, check=True, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert "Łódź".encode() in done.stdout


def test_a_closed_pipe_is_quiet(save):
    save("date,n\n" + "".join(f"{i},{i % 7}\n" for i in range(50_000)))
    arguments = [sys.executable, "-m", "epijax", "data", save(PROBLEM, "p.toml")]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def written(frame):
    stream = io.StringIO()
    write_csv(frame, stream)
    return list(csv.reader(io.StringIO(stream.getvalue(), newline="")))


def test_numbers_round_trip():
    values = np.random.default_rng(0).integers(0, 2**64, 5000, np.uint64).view(float)
    values = np.concatenate([values[~np.isnan(values)], [np.inf, -np.inf, np.nan, 1e22, 100.0, -0.1]])
    np.testing.assert_array_equal(
        [float(cell or "nan") for (cell,) in written(pd.DataFrame({"x": values}))[1:]], values
    )


def test_formulas_are_neutralised_and_other_text_is_kept():
    risky, safe = ["=A1", "+A1", "-1+1", "@x", " =A1", "\tx"], ["-3", "a=b", 'say "no"', "two\nlines", "01"]
    rows = written(pd.DataFrame({"=head": risky + safe, "mixed": [-2.5, None, "=x", *[True] * 8]}))
    assert [row[0] for row in rows] == ["'=head", *("'" + text for text in risky), *safe]
    assert [row[1] for row in rows[1:5]] == ["-2.5", "", "'=x", "True"]


def test_dates_are_iso():
    frame = pd.DataFrame({"date": pd.to_datetime(["2020-03-01 00:00", "2020-03-01 06:30", None]), "n": [1, 2, 3]})
    assert [row[0] for row in written(frame)[1:]] == ["2020-03-01", "2020-03-01T06:30:00", ""]
