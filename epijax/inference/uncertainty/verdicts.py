"""What the data determine: `yes`, `weak` or `no` for each quantity, from curvature and, in doubt, from profiles."""

import math
from typing import NamedTuple

import numpy as np

from epijax.inference.uncertainty.curvature import UNDETERMINED, WEAK
from epijax.inference.uncertainty.profiling import MISLED, ROUNDING, Profiles
from epijax.inference.uncertainty.survey import SIDES, Survey
from epijax.inference.uncertainty.tracing import ROUGH
from epijax.problem.batch import FAR

YES, WEAKLY, NO = range(3)
WORDS = np.array(["yes", "weak", "no"])
LEVEL = 0.95
"""Verdicts are about the 95% interval, whichever level is printed."""
# Widths of that interval, as positions. For a positive quantity they are factors of 10 and 100.
_WEAK_WIDTH, _NO_WIDTH, _NO_SIGNED_WIDTH = 3.92 * WEAK, math.log(100), 10.0
# From here on, a positive quantity is about two standard errors from 0, and its profile may never come down.
DOUBTFUL = 0.45
# A valley can bend, so the doubt begins sooner for a parameter that trading off makes this many times vaguer.
_DOUBTFUL_IN_VALLEY, _VALLEY = 0.25, 5.0
_MOST_CHECKED = 12
# Limits this many times farther out than Wald's deserve a caution.
_ASTONISHING = 3.0


class Verdict(NamedTuple):
    """By region and quantity."""

    grade: np.ndarray
    limits: np.ndarray
    """By side as well. They are the best known where `overrules`."""
    overrules: np.ndarray
    """Where limits from the curvature would mislead."""
    is_profiled: np.ndarray
    surprises: np.ndarray
    """Where the curvature looked sound, and good fits lie far outside its limits."""
    failed_draws: np.ndarray | None = None
    """By region, if the profiles are calibrated: the most at any one limit."""


def doubtful(survey: Survey) -> np.ndarray:
    """The coordinates whose curvature needs confirming; in a large model, the most doubtful few."""
    expected = survey.curvature.errors(survey.slopes, expected=True)
    doubt = np.maximum(survey.vagueness, expected)
    in_valley = doubt > _VALLEY * np.linalg.norm(survey.slopes * survey.curvature.unit[:, None], axis=2)
    is_vague = doubt > np.where(in_valley, _DOUBTFUL_IN_VALLEY, DOUBTFUL)
    is_doubtful = (is_vague | survey.at_edge | _is_cramped(survey)) & ~survey.is_derived
    priority = np.where(is_doubtful, np.where(survey.at_edge, np.inf, doubt), -1)
    return is_doubtful & (np.argsort(np.argsort(-priority, axis=1, kind="stable"), axis=1) < _MOST_CHECKED)


def _is_cramped(survey: Survey) -> np.ndarray:
    """So near a bound that limits on the logit scale would span the whole range."""
    return survey.room.min(axis=2) < 0.5 * np.minimum(survey.vagueness, 1)


def judge(survey: Survey, profiles: Profiles) -> Verdict:
    vagueness, room, traced = survey.vagueness, survey.room, profiles.is_traced
    is_lost = _is_lost(survey)
    expected = _by_curvature(survey, profiles.wald, is_lost)
    witnessed = profiles.witnesses.farthest(len(room))[0] if len(profiles.witnesses.z) else np.zeros(room.shape)
    no_width = np.where(survey.logged, _NO_WIDTH, _NO_SIGNED_WIDTH)
    is_widened = ~traced & (witnessed > MISLED * expected + ROUNDING).any(axis=2)
    widened = np.maximum(expected, np.where(witnessed > no_width[..., None], np.inf, witnessed))
    distance = np.where(traced[..., None], profiles.distance, np.where(is_widened[..., None], widened, expected))

    distance[_is_remote(survey, profiles, distance) & is_lost[..., None]] = np.inf

    is_open = distance >= room
    width = np.minimum(distance, room).sum(axis=2)
    is_no = (width > no_width) | is_open.all(axis=2) | (is_lost & (~traced | _leans_on_bounds(survey, profiles)))
    is_weak = (width > _WEAK_WIDTH) | survey.at_edge | is_lost | prior_led(survey)
    grade = np.select([is_no, is_weak], [NO, WEAKLY], YES)

    excess = (np.minimum(distance, room) / (profiles.wald + ROUNDING)).max(axis=2)
    surprises = (excess > _ASTONISHING) & (vagueness < DOUBTFUL) & ~survey.at_edge
    has_no_wald = is_lost | survey.at_edge | (traced & _is_cramped(survey))
    is_narrower = profiles.wald.sum(axis=2) > np.maximum(MISLED * width, _WEAK_WIDTH)
    overrules = has_no_wald | (excess > MISLED) | (traced & (is_no | is_narrower))
    limits = np.where(is_open, survey.range, survey.value_at((..., None), SIDES * distance))
    return Verdict(grade, limits, overrules, traced | is_widened, surprises)


def _is_lost(survey: Survey) -> np.ndarray:
    """The curvature says nothing. At a bound it is the value that acts linearly, so the log overstates the error."""
    vagueness = survey.vagueness
    return ~(np.where(survey.at_edge & survey.logged, np.log1p(vagueness), vagueness) <= UNDETERMINED)


def _is_remote(survey: Survey, profiles: Profiles, distance: np.ndarray) -> np.ndarray:
    """Limits that are as good as none: too far past the expected size for a profile from elsewhere on the ridge to
    find, or only where another parameter has reached the end of the search's own range."""
    size, is_log = survey.size, survey.batch.likelihood.space.is_log
    is_remote = np.any(
        (np.abs(profiles.ends) >= FAR - 1e-9) & is_log & (np.abs(survey.z) < FAR - 1)[:, None, None], axis=3
    )
    is_remote[:, :size] |= is_log[:, None] & (SIDES * survey.z[..., None] + distance[:, :size] > ROUGH.reach)
    return is_remote


def _by_curvature(survey: Survey, wald: np.ndarray, is_lost: np.ndarray) -> np.ndarray:
    distance = np.where((survey.at_edge & survey.logged)[..., None], np.log1p(wald), wald)
    return np.where(is_lost[..., None], np.inf, distance)


def _leans_on_bounds(survey: Survey, profiles: Profiles) -> np.ndarray:
    """Limits that a ridge has only because another of its parameters meets a bound."""
    batch, ends = survey.batch, profiles.ends
    if not profiles.tracers:
        return np.zeros(survey.estimate.shape, bool)
    on_bound = (ends <= batch.lower[:, None, None] + 1e-9) | (ends >= batch.upper[:, None, None] - 1e-9)
    others = _is_lost(survey)[:, None, : survey.size] & ~np.eye(len(survey.labels), survey.size, dtype=bool)
    return np.asarray((on_bound & others[:, :, None]).any(axis=(2, 3)))


def prior_led(survey: Survey) -> np.ndarray:
    """Quantities that owe most of their precision to priors."""
    if not survey.batch.likelihood.priors:
        return np.zeros(survey.estimate.shape, bool)
    root = survey.curvature.root
    along = survey.slopes @ root
    from_priors = np.sum((along @ root.mT @ survey.points.prior @ root) * along, axis=2)
    return from_priors > 0.8 * np.sum(along**2, axis=2)
