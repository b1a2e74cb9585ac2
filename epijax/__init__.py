"""Fit epidemic models to data with JAX. Importing epijax turns on float64."""

import importlib
from typing import Any

from epijax import _runtime

__version__ = "0.1.0"

_runtime.configure()

# The public API. Each name is imported on first use, since JAX and pandas take seconds to load.
_PUBLIC = {
    "EpijaxError": "errors",
    "FitError": "errors",
    "Data": "data",
    "read": "data",
    "examples": "examples",
    "Model": "model",
    "models": "models",
    "Parameter": "problem",
    "Problem": "problem",
    "Fit": "inference.results",
    "RegionFits": "inference.many.region_results",
    "Simulation": "inference.simulation",
    "simulate": "inference.simulation",
    "fit": "inference.fitting",
    "intervals": "inference.uncertainty.intervals",
    "profile": "inference.uncertainty.profile_curves",
    "Profile": "inference.uncertainty.profile_curves",
    "fit_regions": "inference.many.regions",
    "trajectory": "inference.uncertainty.trajectory",
    "Trajectory": "inference.uncertainty.trajectory",
    "loss_surface": "inference.landscape.surface",
    "Surface": "inference.landscape.surface",
    "coordinate_descent": "inference.landscape.descent",
    "Descent": "inference.landscape.descent",
    "eliminate": "inference.landscape.elimination",
    "save": "inference.store",
    "load": "inference.store",
    "Posterior": "inference.bayes.posterior",
    "sample": "inference.bayes.sampling",
    "Comparison": "inference.choice.comparison",
    "compare": "inference.choice.comparing",
    "forecast": "inference.forecasting.forecasts",
    "Forecast": "inference.forecasting.results",
    "scenario": "inference.forecasting.scenarios",
    "Scenario": "inference.forecasting.scenarios",
    "ensemble": "inference.forecasting.ensembles",
    "backtest": "inference.forecasting.backtests",
    "Backtest": "inference.forecasting.backtests",
    "score": "inference.forecasting.scoring",
    "Scores": "inference.forecasting.scoring",
    "plot": "plot",
    "write_report": "report",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'epijax' has no attribute {name!r}")
    module = importlib.import_module(f"epijax.{_PUBLIC[name]}")
    globals()[name] = module if _PUBLIC[name] == name else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
