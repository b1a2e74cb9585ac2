"""Adaptive diffrax inside an optimistix solver, with starts and regions under one `vmap`."""

import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.scipy import special

from benchmarks.likelihood import residuals
from benchmarks.task import Outcome, Task

jax.config.update("jax_enable_x64", True)


def run(task: Task) -> Outcome:
    regions_a_call = 1 if task.device == "cpu" else 64  # a call lasts as long as its slowest lane
    batches = [task.regions[i : i + regions_a_call] for i in range(0, len(task.regions), regions_a_call)]

    def lanes(batch: list) -> tuple[np.ndarray, ...]:
        pairs = [(start, region.population, region.values) for region in batch for start in task.starts]
        return tuple(map(np.array, zip(*pairs, strict=True)))

    began = time.perf_counter()
    search = jax.jit(jax.vmap(lambda *lane: _search(task, *lane))).lower(*lanes(batches[0])).compile()
    compiled, estimates = time.perf_counter(), {}
    for batch in batches:
        losses, ends = (np.asarray(out).reshape(len(batch), len(task.starts), -1) for out in search(*lanes(batch)))
        for region, loss, end in zip(batch, losses, ends, strict=True):
            estimates[region.name] = end[np.nan_to_num(loss, nan=np.inf).argmin()]
        if time.perf_counter() - compiled > task.seconds:
            break
    return Outcome(compiled - began, time.perf_counter() - compiled, estimates, len(estimates) * len(task.starts))


def _search(task: Task, start: jax.Array, population: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    def misfit(free: jax.Array, _: None) -> jax.Array:
        params = task.model.natural(jax.nn.sigmoid(free), jnp)  # optimistix has no bounds
        return residuals(task.model.family, values, _mean(task, params, population), params[-1], jnp, special)

    solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
    end = optimistix.least_squares(misfit, solver, special.logit(start), max_steps=100, throw=False)
    return end.state.f_info.as_min(), task.model.natural(jax.nn.sigmoid(end.value), jnp)


def _mean(task: Task, params: jax.Array, population: jax.Array) -> jax.Array:
    model, times = task.model, task.times
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, p: jnp.array(model.rates(t, y, p, population, jnp.exp))),
        diffrax.Tsit5(),
        times[0],
        times[-1],
        0.1,
        jnp.array(model.initial(params, population)),
        params,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        adjoint=diffrax.ForwardMode(),
        max_steps=1000,
        throw=False,
    )
    return model.mean(path.ys.reshape(len(times), -1))
