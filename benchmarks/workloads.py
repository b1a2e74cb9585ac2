"""The data of each workload, and the accurate solve that simulates data and scores every answer."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.stats import qmc

from benchmarks import models
from benchmarks.likelihood import loglik
from benchmarks.models import Model
from benchmarks.task import STARTS, Region

COUNTIES = 1416

# Boys in bed on days 3 to 14 (British Medical Journal, 4 March 1978).
ILL = [25, 75, 227, 296, 258, 236, 192, 126, 71, 28, 11, 7]
# Millions living with HIV, 1990 to 2010 (UN Millennium Development Goals Report 2010, with a later figure added).
PREVALENCE = [7.3, 9.2, 11.3, 13.5, 15.9, 18.3, 20.6, 22.7, 24.6, 26.3, 27.8, 29.0, 30.0, 30.8, 31.4, 31.9, 32.4]
PREVALENCE += [32.8, 33.4, 33.3, 34.0]
# Simulated with beta 0.9 and gamma 0.3.
CASES = [6, 14, 19, 35, 61, 124, 197, 376, 557, 816, 1100, 1197, 1171, 1028, 799, 566, 383, 292, 206, 134, 103, 82]
CASES += [54, 41, 24, 26, 24, 18, 5, 9, 7, 3, 4, 3, 3, 1, 0, 2, 4, 1] + [0] * 19


@dataclass(frozen=True)
class Workload:
    title: str
    model: Model
    times: np.ndarray
    regions: list[Region]
    best: dict[str, float] = field(default_factory=dict)  # log-likelihoods known beforehand

    def first(self, count: int) -> "Workload":
        return replace(self, regions=self.regions[:count])

    def starts(self) -> np.ndarray:
        lower, upper = (self.model.unit(np.array([u.starts[end] for u in self.model.unknowns])) for end in (0, 1))
        return lower + (upper - lower) * qmc.Sobol(len(lower), seed=0).random(STARTS)

    def score(self, estimates: dict[str, np.ndarray]) -> dict[str, float]:
        """Log-likelihoods by one accurate solver, so that no contender gains from its own error."""
        regions = [r for r in self.regions if np.isfinite(estimates.get(r.name, np.nan)).all()]
        params = [estimates[region.name] for region in regions]
        means = _means(self.model, self.times, params, [r.population for r in regions]) if regions else []
        return {
            region.name: float(loglik(self.model.family, region.values, mean, p[-1]))
            for region, mean, p in zip(regions, means, params, strict=True)
        }

    def write(self, folder: Path) -> Path:
        """Write the data and a problem file, and return the path of the latter."""
        rows, many = len(self.regions[0].values), self.model.name == "counties"
        table = pd.DataFrame(np.concatenate([r.values for r in self.regions]), columns=list(self.model.series))
        table["time"] = np.tile(self.times[-rows:], len(self.regions))
        if many:
            table["region"] = np.repeat([r.name for r in self.regions], rows)
            table["Population"] = np.repeat([r.population for r in self.regions], rows)
        table.to_csv(folder / "data.csv", index=False)
        section = '\n[data]\nfile = "data.csv"\ntime = "time"\n' + 'region = "region"\n' * many
        (folder / "problem.toml").write_text(self.model.text + section)
        return folder / "problem.toml"


def school() -> Workload:
    return _published("Boarding school", models.SCHOOL, np.arange(3.0, 15), ILL, [0.4648612, 0.002378079])


def hiv() -> Workload:
    return _published("HIV", models.HIV, np.arange(1990.0, 2011), PREVALENCE, [260.3024, 0.3344938, 0.3399079])


def sir() -> Workload:
    return _published("Poisson SIR", models.SIR, np.arange(60.0), CASES, [0.8955267, 0.2978928])


def groups() -> Workload:
    model, times, rng = models.group_model(), np.arange(101.0), np.random.default_rng(0)
    truth = np.array([*rng.uniform(0.025, 0.055, 16), 0.15, 0.25, 0.35, 0.5, 1 / 3, 0.2, 1e-4, 0.5, 45])
    values = rng.poisson(_means(model, times, [truth], [1.0])[0]).astype(float)
    return Workload("SEIR in 16 groups: 64 states, 25 parameters", model, times, [Region("", 1.0, values)])


def counties(path: Path) -> Workload:
    """The counties of a problem file, shuffled so that the first few are a random sample."""
    from epijax.data import load_toml, read_section

    data = read_section(load_toml(path)["data"], path.parent, columns=["Population"])
    wide = data.table.pivot(index="region", columns="time", values="value").sample(frac=1, random_state=0)
    times = np.arange(wide.columns.max() + 1.0)
    regions = [
        Region(str(name), float(data.constants.loc[name, "Population"]), row.to_numpy(float)[:, None])
        for name, row in wide.reindex(columns=times[1:]).iterrows()
        if data.constants.loc[name, "Population"] > 0  # not the cases that no county claims
    ]
    known = path.with_name("counties_best.csv")
    best = pd.read_csv(known, dtype={"region": str}).set_index("region").loglik.to_dict() if known.exists() else {}
    return Workload("US counties", models.county_model(len(times) - 1), times, regions, best)


def simulated_counties(count: int = COUNTIES, days: int = 120) -> Workload:
    """Outbreaks like the counties'. Over more days they grow more slowly, so that they last throughout."""
    model, times, rng = models.county_model(days), np.arange(days + 1.0), np.random.default_rng(0)
    lower, upper = [0.3, 0.12, 0.1 * days, 3e-5, 0.7], [0.6, 0.28, 0.4 * days, 5e-4, 10]
    truths = np.exp(rng.uniform(np.log(lower), np.log(upper), (count, 5)))
    truths[:, :2] = 0.2 + (truths[:, :2] - 0.2) * 120 / days
    populations = np.round(10 ** rng.uniform(4.3, 6, count))
    means, sizes = _means(model, times, list(truths), list(populations)), truths[:, 4, None, None]
    values = rng.negative_binomial(sizes, sizes / (sizes + means)).astype(float)
    return Workload(
        "Simulated counties", model, times, [Region(f"r{i}", populations[i], values[i]) for i in range(count)]
    )


def _published(title: str, model: Model, times: np.ndarray, values: list, optimum: list[float]) -> Workload:
    workload = Workload(title, model, times, [Region("", 1.0, np.array(values, float)[:, None])])
    return replace(workload, best=workload.score({"": np.array(optimum)}))


def _means(model: Model, times: np.ndarray, params: list[np.ndarray], populations: list[float]) -> np.ndarray:
    """Expected observations, regions by times by series. Many regions are solved as one system."""
    p, n = (params[0], populations[0]) if len(params) == 1 else (np.transpose(params), np.array(populations))
    initial = np.array(model.initial(p, n))

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        return np.ravel(model.rates(t, y.reshape(initial.shape), p, n, np.exp))

    path = solve_ivp(rates, times[[0, -1]], initial.ravel(), "DOP853", times, rtol=1e-11, atol=1e-11, max_step=1).y
    return np.array([model.mean(states) for states in path.reshape(-1, len(params), len(times)).transpose(1, 2, 0)])
