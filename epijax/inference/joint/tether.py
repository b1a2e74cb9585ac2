"""A region's likelihood plus a quadratic penalty that stands for all the other regions."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from epijax.inference.joint.ties import Common, Ties
from epijax.problem.batch import Batch
from epijax.problem.likelihood import Case, Likelihood
from epijax.problem.parameters import tied_names

# The penalty travels among a case's fixed values, under names that no model can use, so changing it compiles nothing.
_ANCHOR, _SLOPE, _PRECISION = "`anchor", "`slope", "`precision"


class TetheredLikelihood(Likelihood):
    def penalty(self, z: Array, case: Case) -> Any:
        return super().penalty(z, case) + _tether(z, case)[0]

    def with_penalty(self, quadratic: tuple[Array, Array, Array], z: Array, case: Case) -> tuple[Array, Array, Array]:
        if self.is_penalised:
            return super().with_penalty(quadratic, z, case)
        loss, gradient, fisher = (a + b for a, b in zip(quadratic, _tether(z, case), strict=True))
        return loss, gradient, fisher


def _tether(z: Array, case: Case) -> tuple[Array, Array, Array]:
    away, slope, precision = z - case.fixed[_ANCHOR], case.fixed[_SLOPE], case.fixed[_PRECISION]
    pull = (precision * away).sum(axis=1)
    return ((slope + 0.5 * pull) * away).sum(), slope + pull, precision


class TetheredBatch(Batch):
    def draw(self, *, seed: int, wave: int, count: int) -> np.ndarray:
        """Tied coordinates start where the other regions put them."""
        precision = np.diagonal(self.cases.fixed[_PRECISION], axis1=1, axis2=2)[:, None]
        noise = np.random.default_rng([seed, wave, 2]).standard_normal((count, precision.shape[-1]))
        tied = self.cases.fixed[_ANCHOR][:, None] + noise / np.sqrt(np.where(precision > 0, precision, np.inf))
        lower, upper = self.lower[:, None], self.upper[:, None]
        drawn = super().draw(seed=seed, wave=wave, count=count)
        return np.where((precision > 0) | (lower == upper), np.clip(tied, lower, upper), drawn)


def slack(batch: Batch) -> Batch:
    """The batch with a tether that does not pull. Priors of tied parameters count once, so they are left out here."""
    tied, regions, size = tied_names(batch.problem.fitted), len(batch), batch.likelihood.space.size
    priors = tuple(pair for pair in batch.likelihood.priors if pair[0] not in tied)
    likelihood = TetheredLikelihood(**_fields(batch.likelihood) | {"priors": priors})
    nothing = np.zeros((regions, size))
    fixed = {**batch.cases.fixed, _ANCHOR: nothing, _SLOPE: nothing, _PRECISION: np.zeros((regions, size, size))}
    return TetheredBatch(**_fields(batch) | {"likelihood": likelihood, "cases": batch.cases._replace(fixed=fixed)})


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def tethered(batch: Batch, ties: Ties, anchor: np.ndarray, slope: Any, precision: np.ndarray) -> Batch:
    """A slack batch with the penalty slope·d + d'·precision·d / 2, where d is the way from `anchor`.

    All three are on the common scale, and for every region or by region.
    """
    stretch, columns = ties.stretch(batch), ties.columns
    fixed = batch.cases.fixed | {name: np.zeros_like(batch.cases.fixed[name]) for name in (_ANCHOR, _SLOPE, _PRECISION)}
    fixed[_ANCHOR][:, columns] = ties.own(batch, anchor)
    fixed[_SLOPE][:, columns] = slope / stretch
    fixed[_PRECISION][:, columns[:, None], columns] = precision / (stretch[:, :, None] * stretch[:, None])
    return batch.replace(cases=batch.cases._replace(fixed=fixed))


def drawn_to(batch: Batch, ties: Ties, common: Common) -> Batch:
    """A slack batch whose tied coordinates follow `common`. Equal bounds hold those that have no variance."""
    is_held = common.variance == 0
    lower, upper, held = batch.lower.copy(), batch.upper.copy(), ties.columns[is_held]
    lower[:, held] = upper[:, held] = ties.own(batch, common.mean)[:, is_held]
    precision = np.diag(1 / np.where(is_held, np.inf, common.variance))
    return tethered(batch, ties, common.mean, 0.0, precision).replace(lower=lower, upper=upper)
