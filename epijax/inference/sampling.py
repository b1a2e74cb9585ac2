"""`sample`: the posterior by NUTS, from the multistart optimum, with a guard on the solver's accuracy."""

import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from epijax.engine.integrate import stiff_solver
from epijax.engine.lanes import map_lanes
from epijax.errors import EpijaxError
from epijax.inference import fitting, mixing, posterior_checks
from epijax.inference.nuts import Chain, run_chains
from epijax.inference.pointwise import variance_families
from epijax.inference.posterior import Draws, Posterior, import_bayes
from epijax.inference.region_results import RegionFits
from epijax.inference.regions import progress_bar
from epijax.inference.results import Fit
from epijax.inference.search import MAX_SUBSTEPS
from epijax.inference.settings import Settings, check_whole
from epijax.inference.target import Bounded, Target, choose_origins, target_lanes
from epijax.problem import Problem
from epijax.problem.batch import Batch

# The solver may move the posterior density of any draw by this share.
_ACCURATE = 0.01
_PROBES = 512
_MOST_DRAWS = 2_000_000


def sample(
    subject: Problem | Fit,
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    target_accept: float = 0.9,
    level: float | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior of one region with NumPyro's NUTS. It needs `pip install 'epijax[bayes]'`.

    A parameter without a prior is uniform between its bounds if it has two. Otherwise its prior is flat, on the
    log scale if it is positive, which is allowed only where the data determine it.

    Args:
        subject: A problem, which is fitted first, or a fit, which brings its solver.
        draws: How many to keep from each chain.
        warmup: How many each chain makes first, to tune itself.
        chains: How many chains; they run on all cores.
        target_accept: Nearer 1 takes shorter steps, and so diverges less.
        level: The probability of the intervals; by default the fit's level.
        seed: Chooses the draws; by default the fit's seed.
        progress: Shows a bar on standard error; by default, if that is a terminal or a notebook.
    """
    _check_options(draws, warmup, chains, target_accept)
    problem = _one_region(subject)
    inherited = {"level": subject.settings.level, "seed": subject.settings.seed} if isinstance(subject, Fit) else None
    settings = Settings.of(inherited or problem.options, level=level, seed=seed)
    import_bayes("numpyro", "Sampling")
    fit = subject if isinstance(subject, Fit) else fitting.fit(problem, intervals="wald", level=level, seed=seed)
    posterior_checks.check_proper(fit)

    batch, z = fit.located()
    rngs = np.random.default_rng([settings.seed, *fit.region.encode()]).spawn(chains)
    noise = np.stack([rng.standard_normal(z.size) for rng in rngs])
    keys = np.stack([rng.integers(2**32, size=2, dtype=np.uint32) for rng in rngs])
    while True:
        starts = Chain(choose_origins(batch, z, noise), keys, np.full(chains, float(target_accept)))
        with progress_bar(warmup + draws, progress, "draw") as bar:
            x, statistics = run_chains(batch, starts, warmup=warmup, draws=draws, advanced=bar.update)
        x = x.reshape(chains * draws, -1)
        error = _solver_error(batch, x)
        if error < _ACCURATE or (finer := _finer(batch, error, may_switch=fit.settings.solver == "auto")) is None:
            break
        batch = finer

    points = _evaluate(batch, x)
    drawn = _draws(batch, points, statistics, rngs)
    summary = _summary(drawn, settings.level)
    cautions = (
        *batch.layouts[0].cautions,
        *posterior_checks.about_priors(fit),
        *posterior_checks.about_chains(drawn, summary),
        *posterior_checks.about_reach(fit, batch, points.z),
        *["The solver is not accurate over all the draws. Sample from a fit with solver='auto'."]
        * (error >= _ACCURATE),
    )
    return Posterior(fit, cautions, settings.level, drawn, summary, batch.likelihood.solver, int(batch.substeps[0]))


def _check_options(draws: Any, warmup: Any, chains: Any, target_accept: Any) -> None:
    check_whole("chains", chains, 1, 1000)
    check_whole("draws", draws, 10, _MOST_DRAWS // chains)
    check_whole("warmup", warmup, 20, _MOST_DRAWS // chains)
    if not isinstance(target_accept, numbers.Real) or not 0 < float(target_accept) < 1:
        raise EpijaxError(f"target_accept must lie between 0 and 1, as 0.9 does; not {target_accept!r}.")


def _one_region(subject: Any) -> Problem:
    problem = subject.problem if isinstance(subject, Fit | RegionFits) else subject
    fitting.check_problem(problem)
    if len(problem.regions) > 1 or isinstance(subject, RegionFits):
        first = problem.regions[0]
        one = f"fits[{first!r}]" if isinstance(subject, RegionFits) else f"problem.select({first!r})"
        raise EpijaxError(
            f"sample takes one region at a time, and the data have {len(problem.regions):,}. Choose one, as in "
            f"sample({one}); a loop over regions reuses the compiled sampler."
        )
    if not problem.space.size:
        raise EpijaxError("Every parameter is fixed, so there is nothing to sample. Free one under `parameters`.")
    return problem


class _Points(NamedTuple):
    loss: Any
    z: Any
    quantities: tuple[Any, ...]
    variances: Any
    """The mean squared residual of each least-squares family."""


def _point_lane(target: Target, x: Array, bounded: Bounded, substeps: Any) -> _Points:
    likelihood, case, z = target.likelihood, bounded.case, bounded.z(x)
    arguments = likelihood.predict(likelihood.params(z, case), case, substeps)
    loss = likelihood.densities.loss(arguments, case.values, case.weights) + likelihood.penalty(z, case)
    variances = likelihood.densities.variances(arguments, case.values, case.weights)
    ordered = jnp.array([variances[family] for family in variance_families(likelihood)], float)
    return _Points(loss - bounded.log_jacobian(x), z, likelihood.quantities(z, case, substeps), ordered)


def _evaluate(batch: Batch, x: np.ndarray) -> _Points:
    return map_lanes(_point_lane, Target(batch.likelihood), target_lanes(batch, len(x)), x)


def _solver_error(batch: Batch, x: np.ndarray) -> float:
    """How far halving the step moves the log-density, among the draws and just beyond them.

    Too long a step can wall off part of the posterior, and no draw would show that.
    """
    if not batch.likelihood.needs_guard:
        return 0.0
    probes = np.concatenate([x[:: -(-len(x) // _PROBES)], x[x.argmin(axis=0)], x[x.argmax(axis=0)]])
    centre = np.median(x, axis=0)
    points = np.concatenate([probes, centre + 1.3 * (probes - centre)])
    coarse, fine = (
        np.nan_to_num(_evaluate(batch.replace(substeps=factor * batch.substeps), points).loss, nan=np.inf)
        for factor in (1, 2)
    )
    likely = np.minimum(coarse, fine) <= coarse[: len(probes)].max()
    return float(np.abs(coarse - fine)[likely].max())


def _finer(batch: Batch, error: float, *, may_switch: bool) -> Batch | None:
    """With enough substeps for a fourth-order method, then with the stiff solver; None if nothing is left."""
    if batch.substeps[0] >= MAX_SUBSTEPS:
        return batch.with_solver(stiff_solver()) if may_switch else None
    doublings = int(np.ceil(np.log2(np.clip(2 * error / _ACCURATE, 2, 2.0**8)) / 4))
    return batch.replace(substeps=np.minimum(batch.substeps * 2**doublings, MAX_SUBSTEPS))


def _draws(batch: Batch, points: _Points, statistics: dict[str, np.ndarray], rngs: list[np.random.Generator]) -> Draws:
    """Given the other parameters, a least-squares variance is SSE over a chi-squared draw."""
    likelihood, shape = batch.likelihood, statistics["diverging"].shape
    pairs = zip(likelihood.reported, points.quantities, strict=True)
    quantities = {name: each.reshape(*shape, *each.shape[1:]) for name, each in pairs}
    families, rows = variance_families(likelihood), np.count_nonzero(batch.cases.weights[0], axis=1)
    counts = np.array([rows[[each == family for each in likelihood.densities.families]].sum() for family in families])
    counts = np.maximum(counts, 1)
    factors = np.stack([counts / rng.chisquare(counts, (shape[1], len(families))) for rng in rngs])
    for index, family in enumerate(families):
        name = "sd(residual)" if family.support == "real" else "sd(log residual)"
        quantities[name] = np.sqrt(points.variances[:, index].reshape(shape) * factors[..., index])
    return Draws(quantities, factors, statistics)


def _summary(draws: Draws, level: float) -> pd.DataFrame:
    checks = {
        "mcse": mixing.error_of_mean,
        "ess_bulk": mixing.bulk_size,
        "ess_tail": mixing.tail_size,
        "r_hat": mixing.r_hat,
    }
    rows = {}
    with np.errstate(all="ignore"):
        for label, each in draws.columns().items():
            median, lower, upper = np.quantile(each, [0.5, 0.5 - level / 2, 0.5 + level / 2])
            varies = np.ptp(each) > 0
            sd = each.std(ddof=1) if varies else np.ptp(each)
            rows[label] = {"mean": each.mean(), "sd": sd, "median": median, "lower": lower, "upper": upper}
            rows[label] |= {key: check(each) if varies else np.nan for key, check in checks.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(index="parameter")
