"""The tables by which a user checks one fit: residuals, their tests, and bands."""

import numpy as np
import pandas as pd

from epijax.inference.pointwise import nearest_weighted
from epijax.inference.results import Fit, at_solutions
from epijax.inference.resuming import batch_of
from epijax.inference.settings import check_seed
from epijax.inference.uncertainty.curvature import critical_value
from epijax.inference.uncertainty.diagnostics import diagnose
from epijax.inference.uncertainty.residuals import generator, noise_arguments, pearson_residuals, quantile_residuals
from epijax.inference.uncertainty.sandwich import by_step, sandwich_root
from epijax.inference.uncertainty.survey import SIDES, Survey, survey_at
from epijax.problem.families import Family

_DRAWS = 4000
_TESTS = ("runs", "autocorrelation", "weekly", "dispersion")


def survey_of(fit: Fit) -> Survey:
    return survey_at(*at_solutions(batch_of(fit), [fit.solution], fit.settings), fit.settings)


def _rows(survey: Survey, by_series: list[np.ndarray]) -> np.ndarray:
    """From series and steps to the rows of `Fit.fitted`."""
    return np.stack(by_series)[survey.batch.layouts[0].positions >= 0]


def residual_table(fit: Fit, seed: int) -> pd.DataFrame:
    check_seed(seed)
    survey = survey_of(fit)
    rng, series = generator(survey, 0, seed), range(len(survey.points.arguments))
    with np.errstate(all="ignore"):
        pearson = _rows(survey, [pearson_residuals(survey, at)[0] for at in series])
        quantile = _rows(survey, [quantile_residuals(survey, at, rng)[0] for at in series])
    return fit.fitted.assign(pearson=pearson, quantile=quantile)


def diagnostics_table(fit: Fit) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        found = diagnose(survey_of(fit))
    rows = [
        (fit.region, observation.series, test, check.statistic[0], check.p_value[0])
        for observation, checks in zip(fit.problem.observations, found, strict=True)
        for test, check in zip(_TESTS, checks, strict=True)
        if np.isfinite(check.score[0])
    ]
    return pd.DataFrame(rows, columns=["region", "series", "test", "statistic", "p_value"])


def bands_table(fit: Fit, level: float | None, seed: int) -> pd.DataFrame:
    """By the delta method, which needs only the curve to be determined, and not the parameters."""
    check_seed(seed)
    settings = fit.settings.overridden(level=level)
    survey, is_robust = survey_of(fit), settings.intervals == "sandwich"
    degrees = fit.n_obs - fit.n_params if is_robust or survey.is_least_squares else None
    critical, rng, limits = critical_value(settings.level, degrees), generator(survey, 0, seed), []
    with np.errstate(all="ignore"):
        root = sandwich_root(survey)[0] if is_robust else survey.curvature.root[0] * survey.inflation[0]
        errors = np.linalg.norm(by_step(survey)[2][0] @ root, axis=2)
        for at, family in enumerate(survey.batch.likelihood.densities.families):
            arguments = [each[0] for each in noise_arguments(survey, at)]
            curve = _moved(family, arguments, errors[at] * critical * SIDES[:, None])
            if family.residual:
                arguments[1] = arguments[1][nearest_weighted(survey.batch.cases.weights[0, at])]
                data = _least_squares_prediction(family, arguments, errors[at], critical)
            else:
                data = _drawn_prediction(family, arguments, errors[at], settings.level, rng)
            limits.append(np.concatenate([curve, data]).T)
    names = ("lower", "upper", "prediction_lower", "prediction_upper")
    table = fit.fitted.drop(columns="residual")
    columns = np.where(table["fitted"].isna(), np.nan, _rows(survey, limits).T)
    return table.assign(**dict(zip(names, columns, strict=True)))


def _moved(family: Family, arguments: list[np.ndarray], shifts: np.ndarray) -> np.ndarray:
    """The mean shifted within its range: on the log scale while the shift is small, and never explosively."""
    mean = arguments[0]
    if family.support == "real":
        return mean + shifts
    if family.name == "binomial":
        rest = arguments[1] - mean
        return arguments[1] / (1 + rest / mean * np.exp(-np.arcsinh(shifts * (1 / mean + 1 / rest))))
    return mean * np.exp(np.arcsinh(shifts / mean))


def _least_squares_prediction(
    family: Family, arguments: list[np.ndarray], errors: np.ndarray, critical: float
) -> np.ndarray:
    mean, spread = arguments
    if family.support == "real":
        return mean + SIDES[:, None] * critical * np.hypot(spread, errors)
    return mean * np.exp(SIDES[:, None] * critical * np.hypot(spread, errors / mean))


def _drawn_prediction(
    family: Family, arguments: list[np.ndarray], errors: np.ndarray, level: float, rng: np.random.Generator
) -> np.ndarray:
    known = np.isfinite(errors + sum(arguments))
    arguments, limits = [each[known] for each in arguments], np.full((2, len(known)), np.nan)
    means = _moved(family, arguments, errors[known] * rng.standard_normal((_DRAWS, 1)))
    values = family.sample(rng, means, *arguments[1:])
    limits[:, known] = np.quantile(values, 0.5 + SIDES * level / 2, axis=0, method="inverted_cdf")
    return limits
