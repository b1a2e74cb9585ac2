"""Effective samples a second on one core: `ej.sample` beside NumPyro over adaptive diffrax.

    python -m benchmarks.nuts [--chains 2] [--warmup 500] [--draws 1000]

All sample the two rates of an SIR model from 59 days of simulated Poisson counts, under the same priors. The
effective size is ArviZ's bulk size of the worse rate. Sampling time includes the warm-up; for epijax it also
includes the fit, the checks on the solver and the summary. The peers get the XLA flag that epijax sets.
"""

import argparse
import os
import time
from typing import NamedTuple

import epijax as ej  # First, since it sets JAX's flags.

# isort: split
import arviz
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions

POPULATION, INFECTED, DAYS = 10_000.0, 5.0, np.arange(60.0)
TRUTH = {"beta": 0.9, "gamma": 0.3}
MODEL = f"""
infection: S -> I @ beta * S * I / {POPULATION}
I -> R @ gamma * I
S(0) = {POPULATION - INFECTED}
I(0) = {INFECTED}
"""
OBSERVE = "cases ~ poisson(new(infection))"


class Run(NamedTuple):
    compile_seconds: float
    seconds: float
    draws: dict[str, np.ndarray]


def with_epijax(cases: np.ndarray, args: argparse.Namespace) -> Run:
    priors = dict.fromkeys(TRUTH, ej.Parameter(prior="lognormal(log(0.5), 0.5)"))
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        problem = ej.Problem(MODEL, {"t": DAYS[1:], "cases": cases}, OBSERVE, priors)
        posterior = ej.sample(problem, chains=args.chains, warmup=args.warmup, draws=args.draws, progress=False)
        seconds.append(time.perf_counter() - began)
    return Run(seconds[0] - seconds[1], seconds[1], {name: posterior[name].reshape(args.chains, -1) for name in TRUTH})


def with_numpyro(cases: np.ndarray, args: argparse.Namespace, *, tuned: bool) -> Run:
    """As documented, or `tuned`: forward mode and a dense mass matrix. Both start at the true values."""

    def rates(t: float, y: jax.Array, rates: tuple[jax.Array, jax.Array]) -> jax.Array:
        infection = rates[0] * y[0] * y[1] / POPULATION
        return jnp.array([-infection, infection - rates[1] * y[1]])

    def model() -> None:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            DAYS[0],
            DAYS[-1],
            0.1,
            jnp.array([POPULATION - INFECTED, INFECTED]),
            tuple(numpyro.sample(name, distributions.LogNormal(np.log(0.5), 0.5)) for name in TRUTH),
            saveat=diffrax.SaveAt(ts=DAYS),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            adjoint=diffrax.ForwardMode() if tuned else diffrax.RecursiveCheckpointAdjoint(),
            max_steps=1000,
            throw=False,
        )
        numpyro.sample("cases", distributions.Poisson(jnp.maximum(-jnp.diff(solution.ys[:, 0]), 1e-10)), obs=cases)

    def chain(key: jax.Array) -> dict[str, jax.Array]:
        start = numpyro.infer.init_to_value(values=TRUTH)
        kernel = numpyro.infer.NUTS(model, init_strategy=start, dense_mass=tuned, forward_mode_differentiation=tuned)
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=args.warmup, num_samples=args.draws, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    keys = jax.random.split(jax.random.key(0), args.chains)
    began = time.perf_counter()
    program = jax.jit(chain).lower(keys[0]).compile()
    compiled = time.perf_counter()
    chains = [jax.block_until_ready(program(key)) for key in keys]
    seconds = time.perf_counter() - compiled
    return Run(compiled - began, seconds, {name: np.stack([each[name] for each in chains]) for name in TRUTH})


def row(run: Run) -> dict[str, float]:
    size = min(float(arviz.ess(draws)) for draws in run.draws.values())
    return {
        **{name: draws.mean() for name, draws in run.draws.items()},
        "compile s": run.compile_seconds,
        "sample s": run.seconds,
        "ESS": size,
        "ESS/s": size / run.seconds,
        "ESS/s with compile": size / (run.seconds + run.compile_seconds),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in (("chains", 2), ("warmup", 500), ("draws", 1000)):
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_compilation_cache", False)
    cases = ej.simulate(MODEL, TRUTH, times=DAYS[1:], observe=OBSERVE, noise=True, seed=1)["cases"]
    runs = {
        "epijax": with_epijax(cases, args),
        "NumPyro + diffrax": with_numpyro(cases, args, tuned=False),
        "NumPyro + diffrax, tuned": with_numpyro(cases, args, tuned=True),
    }
    table = pd.DataFrame({name: row(run) for name, run in runs.items()}).T
    table["epijax is faster by"] = table.loc["epijax", "ESS/s"] / table["ESS/s"]
    print(table.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
