"""The diffrax solvers that epijax chooses by itself."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = Any


class _FourthOrder(diffrax.AbstractSolver):
    """A one-step method of order 4 that carries nothing from step to step."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Tree, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Tree, args: Any) -> Tree:
        return terms.vf(t0, y0, args)


class RK4(_FourthOrder):
    """The classical Runge-Kutta method, with its stages unrolled so that XLA can fuse them."""

    def step(self, terms: Any, t0: Any, t1: Any, y0: Tree, args: Any, solver_state: Any, made_jump: Any) -> Any:
        h = t1 - t0
        half, sixth = 0.5 * h, h / 6
        middle = t0 + half
        k1 = terms.vf(t0, y0, args)
        k2 = terms.vf(middle, jax.tree.map(lambda y, k: y + half * k, y0, k1), args)
        k3 = terms.vf(middle, jax.tree.map(lambda y, k: y + half * k, y0, k2), args)
        k4 = terms.vf(t1, jax.tree.map(lambda y, k: y + h * k, y0, k3), args)
        y1 = jax.tree.map(lambda y, a, b, c, d: y + sixth * (a + d + 2 * (b + c)), y0, k1, k2, k3, k4)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class CompactRK4(RK4):
    """The same method with its stages in a loop: slower to run, but a quarter of the code to compile."""

    def step(self, terms: Any, t0: Any, t1: Any, y0: Tree, args: Any, solver_state: Any, made_jump: Any) -> Any:
        h = t1 - t0

        def stage(carry: tuple[Tree, Tree], coefficients: Any) -> tuple[tuple[Tree, Tree], None]:
            now, following, weight = h * coefficients
            slope = terms.vf(t0 + now, carry[0], args)
            point = jax.tree.map(lambda y, k: y + following * k, y0, slope)
            return (point, jax.tree.map(lambda y, k: y + weight * k, carry[1], slope)), None

        tableau = np.array([[0, 1 / 2, 1 / 6], [1 / 2, 1 / 2, 1 / 3], [1 / 2, 1, 1 / 3], [1, 0, 1 / 6]])
        y1 = jax.lax.scan(stage, (y0, y0), tableau)[0][1]
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


# Hairer and Wanner's RODAS. By stage: its time, its weight on df/dt, and its weights on the earlier stages.
_TIMES, _DRIFTS = np.array([0, 0.386, 0.21, 0.63, 1, 1]), np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_POINTS, _COUPLINGS = np.zeros((2, 6, 6))
_POINTS[1, :1] = 1.544
_POINTS[2, :2] = 0.9466785280815826, 0.2557011698983284
_POINTS[3, :3] = 3.314825187068521, 2.896124015972201, 0.9986419139977817
_POINTS[4:, :4] = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895
_POINTS[5, 4] = 1
_COUPLINGS[1, :1] = -5.6688
_COUPLINGS[2, :2] = -2.430093356833875, -0.2063599157091915
_COUPLINGS[3, :3] = -0.1073529058151375, -9.594562251023355, -20.47028614809616
_COUPLINGS[4, :4] = 7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616
_COUPLINGS[5, :5] = 8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054


class Rodas4(_FourthOrder, diffrax.AbstractAdaptiveSolver):
    """An L-stable, linearly implicit Rosenbrock method for a state that is one vector.

    The derivative of diffrax's own implicit steps raises on a singular matrix, even with `throw=False`, so one wild
    candidate would stop every lane. Here it is only a rejected step.
    """

    def step(self, terms: Any, t0: Any, t1: Any, y0: Tree, args: Any, solver_state: Any, made_jump: Any) -> Any:
        h = t1 - t0
        by_time, by_state = jax.jacfwd(lambda t, y: terms.vf(t, y, args), (0, 1))(jnp.asarray(t0, float), y0)
        inverse = jnp.linalg.inv(4 * jnp.eye(len(y0)) - h * by_state)

        def stage(stages: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
            index, time, drift, points, couplings = row
            slope = terms.vf(t0 + time * h, y0 + points @ stages, args) + h * drift * by_time
            return stages.at[index].set(inverse @ (h * slope + couplings @ stages)), None

        tableau = np.arange(6), _TIMES, _DRIFTS, _POINTS, _COUPLINGS
        stages = jax.lax.scan(stage, jnp.zeros((6, len(y0))), tableau)[0]
        y1 = y0 + _POINTS[5] @ stages + stages[5]
        error = jnp.where(jnp.isfinite(y1), stages[5], jnp.inf)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def compact(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """The form of a solver for programs that run too seldom to repay a long compilation."""
    return CompactRK4() if isinstance(solver, RK4) else solver


def is_adaptive(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, diffrax.AbstractAdaptiveSolver)


def stiff_solver() -> diffrax.AbstractSolver:
    return Rodas4()
