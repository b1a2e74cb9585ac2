"""lmfit's Levenberg-Marquardt on deviance residuals, over SciPy's `odeint`."""

import lmfit
import numpy as np

from benchmarks.contenders.with_scipy import misfit
from benchmarks.task import Outcome, Region, Task, run_sample


def run(task: Task) -> Outcome:
    def search(region: Region, start: np.ndarray) -> tuple[float, np.ndarray]:
        params = lmfit.create_params(**{f"u{i}": {"value": u, "min": 0, "max": 1} for i, u in enumerate(start)})
        end = lmfit.minimize(lambda p: misfit(np.array(p), task, region), params, ftol=1e-6, epsfcn=1e-10)
        return end.chisqr, np.array(end.params)

    return run_sample(task, search)
