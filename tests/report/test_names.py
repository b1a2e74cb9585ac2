"""Names with spaces, which model text puts in backticks."""

import dataclasses

import epijax as ej
from epijax.plot.states import _with_rt
from epijax.report.inputs import model_section

MODEL = """
`new cases`: S -> I @ beta * S * I * (t < 2020-03-02)
I -> R @ `recovery rate` * I
S(0) = 99
I(0) = 1
"""


def problem():
    data = {"date": ["2020-03-01", "2020-03-02", "2020-03-03"], "ill": [1, 2, 3]}
    return ej.Problem(MODEL, data, "ill ~ poisson(I)", {"recovery rate": 0.25})


def test_the_report_lists_each_fixed_parameter_and_no_date():
    page = model_section(problem())
    assert ">recovery rate</td>" in page
    assert ">2020-03-02</td>" not in page


def test_rt_is_defined_for_the_named_flow():
    fit = dataclasses.make_dataclass("Fit", ["problem"])(problem())
    extended, name = _with_rt(fit, "new cases")
    assert name in extended.problem.system.varying
