import os
import subprocess
import sys

import pandas as pd
import pytest

import epijax as ej


def test_the_list_names_every_example_and_labels_the_simulated_one(command):
    status, output, _ = command("example")
    assert (status, [line.split()[0] for line in output.splitlines()]) == (0, list(ej.examples.NAMES))
    assert "Simulated" in output.splitlines()[-1]


def test_an_example_is_written_and_fitted_and_an_edited_one_is_kept(tmp_path, command):
    status, output, _ = command("example", "boarding-school", "--dir", tmp_path)
    assert status == 0
    assert "0.46486" in output
    problem = tmp_path / "boarding-school.toml"
    problem.write_text(edited := problem.read_text().replace("S(3) = 738", "S(3) = 738 +"))
    assert command("example", "boarding-school", "--dir", tmp_path)[0] == 2
    assert problem.read_text() == edited
    status, output, message = command("fit", problem)
    assert (status, output) == (2, "")
    assert "S(3) = 738 +" in message


def test_hiv_to_2010_gives_the_textbook_estimates():
    problem = ej.examples.load("hiv")
    table = problem.data.to_frame().query("time <= 2010").rename(columns={"value": "prevalence"})
    fit = ej.fit(problem.replace(data=table[["time", "prevalence"]]))
    assert [fit.params[name] for name in ("alpha", "beta", "gamma")] == pytest.approx([260.5, 0.33455, 0.33996], 1e-3)
    assert not any("hardly ever falls" in caution for caution in fit.cautions)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs Unix permissions")
def test_the_cache_is_private_and_neither_it_nor_the_xla_flag_changes_a_result(tmp_path):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def fit(out, **settings):
        arguments = [
            sys.executable,
            "-m",
            "epijax",
            "fit",
            ej.examples.path("boarding-school"),
            "--out",
            tmp_path / out,
        ]
        subprocess.run(arguments, env={**inherited, "XDG_CACHE_HOME": str(tmp_path), **settings}, check=True)
        return pd.read_csv(tmp_path / out / "estimates.csv")

    plain = fit(
        "plain", EPIJAX_CACHE="off", XLA_FLAGS="--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
    )
    assert not (tmp_path / "epijax").exists()
    fit("cold", EPIJAX_CACHE="")
    (folder,) = (tmp_path / "epijax").iterdir()
    assert any(folder.iterdir())
    assert folder.stat().st_mode & 0o077 == 0
    pd.testing.assert_frame_equal(fit("warm", EPIJAX_CACHE=""), plain, rtol=1e-7)
