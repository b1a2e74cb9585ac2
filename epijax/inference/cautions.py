"""What a fit says about its own weaknesses, in plain words and with a next step."""

from collections.abc import Iterator

import numpy as np

from epijax.inference.curvature import Curvature
from epijax.inference.inspection import Point
from epijax.inference.multistart import SAME_LOSS, Starts
from epijax.inference.solution import Estimates
from epijax.model.expression import Name
from epijax.problem.batch import Batch

NO_FINITE_START = (
    "No start gave a finite likelihood. Look for a division by zero, or the log of a state that starts at 0, "
    "and check the fixed values."
)


def listed(names: list[str]) -> str:
    names = [*names[:7], f"{len(names) - 7} more"] if len(names) > 8 else names
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def about_search(
    converged: bool, is_blind: bool, is_exact: bool, curvature: Curvature, starts: Starts, step_error: float
) -> Iterator[str]:
    if is_blind:
        yield "The likelihood does not respond to any parameter here. Check the initial values: does anything start the outbreak?"
    elif not converged:
        yield "The search stopped before the gradient vanished. Try more starts, or 'nelder-mead' if the model is not smooth."
    elif curvature.is_saddle:
        yield "The likelihood is not curved like a maximum in every direction, so the standard errors are rough."
    if is_exact:
        yield "The model meets the data exactly. With no noise to measure, the intervals show only rounding error."
    elif np.count_nonzero(starts.steps) > 1 and np.sum(starts.loss < starts.loss.min() + SAME_LOSS) == 1:
        yield "Only one start reached the best value, so a better one may exist. Try more starts."
    if not step_error < 0.01:
        yield f"Halving the solver's step moves the log-likelihood by {step_error:.2g}. Choose an adaptive or implicit solver."


def about_parameters(
    batch: Batch, index: int, z: np.ndarray, point: Point, curvature: Curvature, estimates: Estimates
) -> Iterator[str]:
    labels, (lower, upper) = batch.likelihood.space.labels, batch.problem.bounds
    sizes = [each.arguments[1] for each in batch.likelihood.observations if each.family.name == "negbin"]
    vague = []
    for at, label in enumerate(labels):
        value, is_high = estimates.estimate[at], z[at] > (batch.lower[index, at] + batch.upper[index, at]) / 2
        is_undetermined = estimates.identified[at] == "no"
        has_run_off = (
            is_undetermined and point.fisher[at, at] < 1e-3 and batch.likelihood.space.is_log[at] and abs(z[at]) > 4
        )
        bound = upper[at] if z[at] >= batch.upper[index, at] - 1e-9 else lower[at]
        if (
            Name(label) in sizes
            and z[at] > 0
            and (is_undetermined or (curvature.on_bound[at] and is_high and value > 100))
        ):
            yield f"The counts are not overdispersed: {label} has no upper limit, and poisson(...) fits as well."
        elif curvature.on_bound[at] and np.isclose(value, bound, atol=1e-12 * abs(value)):
            side = "upper" if bound == upper[at] else "lower"
            yield (
                f"{label} is on its {side} bound, {bound:g}, so it has no standard error and the others assume this "
                "value. Widen the bound if it is not a real limit."
            )
        elif has_run_off or curvature.on_bound[at]:
            limit = "its lower bound, 0" if z[at] < 0 else "infinity"
            yield f"{label} has run off towards {limit}, where it no longer affects the fit. Fix it or remove it."
        elif is_undetermined:
            vague.append(label)
    if vague:
        yield f"The data do not determine {listed(vague)}. Fix {'one' if vague[1:] else 'it'} from other knowledge, or give a prior."


def about_rows(batch: Batch, index: int, means: np.ndarray) -> Iterator[str]:
    layout = batch.layouts[index]
    for at, observation in enumerate(batch.likelihood.observations):
        if observation.family.support == "real":
            continue
        values = layout.case.values[at]
        if len(steps := np.flatnonzero((layout.case.weights[at] > 0) & (values > 0) & (means[at] < 1e-9 * values))):
            place = batch.problem.layouts.describe(layout.positions[at, steps[0]])
            yield (
                f"The model cannot explain {observation.series} = {values[steps[0]]:g} in {place}"
                f"{f' or {len(steps) - 1} more rows' if len(steps) > 1 else ''}: its mean there is nearly 0. "
                "Start the model earlier, or add a small background to the mean."
            )
