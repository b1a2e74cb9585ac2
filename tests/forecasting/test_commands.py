import io

import pandas as pd
import pytest

from epijax.cli import main


@pytest.fixture
def problem(tmp_path, fits):
    frame = fits.problem.data.to_frame().query("region != 'short'").rename(columns={"value": "cases"})
    frame[["region", "date", "cases"]].to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "p.toml").write_text(f'''
model = """{fits.problem.model.text}"""
observe = ["cases ~ poisson(new(infection))"]
data = {{ file = "cases.csv", time = "date", region = "region", origin = 2024-03-01 }}
parameters = {{ N = 1e5, gamma = 0.2 }}
''')
    return tmp_path / "p.toml"


def run(capsys, *args):
    status = main([str(each) for each in args])
    return status, *capsys.readouterr()


def test_forecast_prints_the_same_csv_from_a_file_and_from_saved_results(problem, capsys):
    status, out, _ = run(capsys, "forecast", problem, "--horizon", 7)
    assert status == 0
    assert out.startswith("region,series,time,date,horizon,quantile,value\nslowed,cases,21,2024-03-22,1,0.01,")
    assert len(out.splitlines()) == 1 + 2 * 7 * 23
    run(capsys, "fit", problem, "--out", problem.parent / "run")
    assert run(capsys, "forecast", problem.parent / "run", "--horizon", 7)[1] == out
    hub = run(capsys, "forecast", problem, "--horizon", 7, "--hub", "day inc case")[1]
    assert hub.splitlines()[1].startswith("2024-03-22,day inc case,0,2024-03-22,slowed,quantile,0.01,")


def test_forecast_prints_the_effect_of_a_change(problem, capsys):
    _, out, err = run(capsys, "forecast", problem, "--horizon", 7, "--change", "beta=0")
    assert pd.read_csv(io.StringIO(out)).query("quantity == 'share averted'")["estimate"].tolist() == [1, 1]
    assert all(line.startswith("caution: ") for line in err.splitlines())
    assert "still rising" in err


def test_backtest_prints_scores_and_overwrites_nothing(problem, capsys):
    scores = problem.parent / "scores.csv"
    args = "backtest", problem, "--horizon", 7, "--origins", "2024-03-19..2024-03-20", "--scores", scores
    status, out, _ = run(capsys, *args)
    assert status == 0
    assert "2 origin(s) in 2 region(s)" in out
    assert pd.read_csv(scores)["origin"].value_counts().to_dict() == {"2024-03-19": 4, "2024-03-20": 2}
    status, _, err = run(capsys, *args)
    assert status == 2
    assert "would be overwritten" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--horizon", "-1"], "horizon must be"),
        (["--horizon", "2", "--tasks", "t.json"], "goes with --hub"),
        (["--horizon", "2", "--change", "beta"], "a name and a value"),
        (["--horizon", "2", "--paths", "--hub", "x"], "Choose one"),
    ],
)
def test_bad_options_exit_with_a_message(problem, capsys, options, message):
    status, out, err = run(capsys, "forecast", problem, *options)
    assert (status, out) == (2, "")
    assert message in err
