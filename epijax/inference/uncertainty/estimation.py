"""Standard errors, limits and verdicts for a whole batch, by the method that was asked for."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from epijax.inference.multistart import Starts
from epijax.inference.uncertainty import verdicts
from epijax.inference.uncertainty.bootstrap import bootstrap_limits
from epijax.inference.uncertainty.calibration import calibrate
from epijax.inference.uncertainty.curvature import UNDETERMINED, critical_value, wald_limits
from epijax.inference.uncertainty.profiling import Profiles
from epijax.inference.uncertainty.sandwich import sandwich_root
from epijax.inference.uncertainty.survey import SIDES, Survey
from epijax.inference.uncertainty.tracing import PRECISE, ROUGH
from epijax.inference.uncertainty.verdicts import NO, Verdict

_PROFILES = ("profile", "calibrated")
_NOT_CALIBRATED = (
    "With priors or a spline the limits cannot be calibrated, so they are a plain profile's. Use sample for exact "
    "credible intervals."
)


class Uncertainty(NamedTuple):
    """By region and quantity."""

    covariance: np.ndarray
    limits: np.ndarray
    is_profiled: np.ndarray
    """Where the limits are a profile's, whatever the method."""
    cautions: list[tuple[int, str]]


@dataclasses.dataclass(frozen=True)
class Examination:
    """The verdicts, and the profiles behind them."""

    survey: Survey
    verdict: Verdict
    profiles: tuple[Profiles, ...]
    """The first is at the level of the verdicts, and the last at the level of the intervals."""


def examine(survey: Survey, starts: Starts, converged: np.ndarray) -> Examination:
    level, is_full = survey.settings.level, survey.settings.intervals in _PROFILES
    can_profile = (~survey.is_exact & ~survey.curvature.is_blind)[:, None]
    doubtful = verdicts.doubtful(survey) & can_profile & converged[:, None]
    everything = can_profile & survey.slopes.any(axis=2) & np.isfinite(survey.estimate)
    wanted, care = (everything, PRECISE) if is_full else (doubtful, ROUGH)
    profiles: tuple[Profiles, ...] = (Profiles(survey, starts, wanted, level, care),)
    if level != verdicts.LEVEL:
        profiles = (Profiles(survey, starts, doubtful, verdicts.LEVEL, ROUGH), *profiles)
    failed = None
    # A credible interval has no coverage to calibrate, and simulating at its limits would undo the priors.
    if survey.settings.intervals == "calibrated" and not survey.batch.likelihood.is_penalised:
        calibrated, failed = calibrate(profiles[-1], starts)
        profiles = (*profiles[:-1], calibrated)
    verdict = verdicts.judge(survey, profiles[0])
    if len(profiles) > 1:
        printed = verdicts.judge(survey, profiles[1])
        overrules = verdict.overrules & printed.is_profiled | printed.overrules
        verdict = verdict._replace(limits=printed.limits, is_profiled=printed.is_profiled, overrules=overrules)
    return Examination(survey, verdict._replace(failed_draws=failed), profiles)


def uncertainty(survey: Survey, verdict: Verdict) -> Uncertainty:
    """Where the curvature misleads so do refits and sandwiches, which stay near the optimum: the profile stands."""
    method, level = survey.settings.intervals, survey.settings.level
    root, critical = survey.curvature.root * survey.inflation[:, None, None], survey.critical(level)
    if method == "sandwich":
        root = sandwich_root(survey)
        critical = np.array([critical_value(level, each) for each in (survey.counts - survey.size).tolist()])
    covariance = _covariance(survey, verdict, root)
    margin = critical[:, None] * np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    if method == "symmetric":
        limits = survey.estimate[..., None] + SIDES * margin[..., None]
    else:
        limits = np.moveaxis(wald_limits(survey.estimate, margin, *survey.range.T), 0, -1)
    cautions = _put_bootstrap(survey, limits) if method == "bootstrap" else []
    overrules = verdict.overrules | np.isnan(limits).any(axis=2) | (verdict.is_profiled & (method in _PROFILES))
    if method == "bootstrap":
        overrules |= verdict.grade == NO
    limits = np.where(overrules[..., None], verdict.limits, limits)
    is_profiled = overrules & verdict.is_profiled
    if verdict.failed_draws is not None:
        regions = np.flatnonzero(is_profiled.any(axis=1))
        cautions = _about_draws(survey, regions, verdict.failed_draws[regions])
        is_profiled = np.zeros_like(is_profiled)
    elif method == "calibrated":
        cautions = [(region, _NOT_CALIBRATED) for region in range(len(limits))]
    return Uncertainty(covariance, limits, is_profiled, cautions)


def _covariance(survey: Survey, verdict: Verdict, root: np.ndarray) -> np.ndarray:
    """An error that means nothing is infinite, or on a bound is missing."""
    along = survey.points.slopes @ root
    covariance = along @ along.mT
    moves = survey.slopes != 0
    is_pinned = survey.at_edge & ~(moves & (survey.curvature.faded & ~survey.curvature.on_bound)[:, None]).any(axis=2)
    is_infinite = ~(survey.vagueness <= UNDETERMINED) | (verdict.surprises & (verdict.grade == NO))
    unknown = is_pinned | is_infinite
    covariance[unknown[..., None] | unknown[:, None]] = np.nan
    regions, quantities = np.nonzero(is_infinite & ~is_pinned)
    covariance[regions, quantities, quantities] = np.inf
    return covariance


def _put_bootstrap(survey: Survey, limits: np.ndarray) -> list[tuple[int, str]]:
    regions = np.flatnonzero(~survey.is_exact & ~survey.curvature.is_blind)
    if not (len(regions) and survey.size):
        return []
    limits[regions], failed = bootstrap_limits(survey, regions)
    return _about_draws(survey, regions, failed)


def _about_draws(survey: Survey, regions: np.ndarray, failed: np.ndarray) -> list[tuple[int, str]]:
    draws, advice = survey.settings.draws, 'so the limits may be too narrow. Use intervals = "profile".'
    cautions = [
        (region, f"{count} of {draws} bootstrap refits failed, {advice}")
        for region, count in zip(regions.tolist(), failed.tolist(), strict=True)
        if count > 0.01 * draws
    ]
    if draws < (needed := math.ceil(4 / (1 - survey.settings.level) - 1e-6)):
        text = f"{draws} draws are too few to place these limits. Use at least {needed:,}."
        cautions += [(region, text) for region in regions.tolist()]
    return cautions
