"""Fit the structured models to public data, with no starting values.

python -m benchmarks.real_outbreaks DATA_FOLDER [lombardy kikwit measles ages hiv]
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import epijax as ej

SEIR = """
    infection: S -> E @ beta * S * I / N
    onset:     E -> I @ E / latent
    recovery:  I -> R @ I / infectious
"""


def pearson_residuals(fit: ej.Fit) -> pd.DataFrame:
    rows = fit.fitted.dropna(subset="observed")
    return rows.assign(pearson=rows["residual"] / np.sqrt(rows["fitted"] + rows["fitted"] ** 2 / fit.params["k"]))


def weekly_pattern(fit: ej.Fit) -> str:
    rows = pearson_residuals(fit)
    days = [day["pearson"] for _, day in rows.groupby(rows["date"].dt.day_of_week)]
    lags = ", ".join(f"{rows['pearson'].autocorr(lag):.2f} at lag {lag}" for lag in (1, 7))
    return f"weekday ANOVA of residuals p = {stats.f_oneway(*days).pvalue:.2g}; autocorrelation {lags}"


def lombardy(folder: Path) -> None:
    data = ej.read(
        folder / "italy_dpc" / "dpc-covid19-ita-regioni.csv",
        time="data",
        series="nuovi_positivi",
        where={"denominazione_regione": "Lombardia"},
        from_="2020-02-25",
        until="2020-12-31",
        negatives="mask",
    )
    model = f"""{SEIR}
    beta = spline(b, 20)
    reports = delay(onset, 6, 3)
    S(t0) = N - 2 * I0
    E(t0) = I0
    I(t0) = I0
    Rt = Rt(infection)
    rho = change(0.1, 0.35, 2020-06-01, 20)
    """
    known = {"N": 1e7, "latent": 3, "infectious": 5, "t0": "2020-02-10"}
    for effect in ("", "weekday(w) * ", "change(weekday(early), weekday(late), 2020-06-01) * "):
        fit = ej.fit(ej.Problem(model, data, f"nuovi_positivi ~ negbin({effect}rho * new(reports), k)", known))
        print(f"{effect}rho: AIC {fit.aic:.1f}; {weekly_pattern(fit)}")
    print(fit)
    print(ej.trajectory(fit, "Rt", times=pd.date_range("2020-03-01", "2020-12-01", freq="MS")))


def kikwit(folder: Path) -> None:
    file = folder / "ebola_kikwit_1995" / "ebola_kikwit_1995.csv"
    data = ej.read(file, time="date", series="onset", where={"reporting": "True"})
    start = "S(t0) = N - I0\nI(t0) = I0\nR0 = R0(infection)\ntotal = final_size(onset)"
    # Without a bound on I0, a slightly better fit has nearly the whole town infected on the first day.
    known = {"N": 200_000, "latent": 10, "infectious": 7, "I0": ej.Parameter(upper=100)}
    for beta in ("beta0", "change(beta0, beta1, tau)"):
        fit = ej.fit(ej.Problem(f"{SEIR}\nbeta = {beta}\n{start}", data, "onset ~ negbin(new(onset), k)", known))
        print(f"beta = {beta}: AIC {fit.aic:.1f}")
    print(fit)
    print(f"{data.table['value'].sum():.0f} cases; autocorrelation {pearson_residuals(fit)['pearson'].autocorr():.2f}")


def measles(folder: Path) -> None:
    """Time is in years. Births, which the file counts by fortnight, refill the susceptible."""
    data = ej.read(folder / "measles_london" / "meas.csv", time="time", series=["London", "B"], from_=50, until=60)
    model = f"""{SEIR}
    -> S @ 26 * covariate(B)
    S(t0) = N * s0
    E(t0) = I0
    I(t0) = I0
    R0 = beta0 * infectious
    """
    fraction = ej.Parameter(upper=1)
    known = {"N": 3.3e6, "latent": 8 / 365, "infectious": 5 / 365, "rho": fraction, "s0": fraction}
    for beta in ("beta0", "beta0 * seasonal(amplitude, peak, 1)"):
        limits = {"amplitude": fraction, "peak": ej.Parameter(lower=50, upper=51)} if "amplitude" in beta else {}
        fit = ej.fit(
            ej.Problem(f"{model}\nbeta = {beta}", data, "London ~ negbin(rho * new(onset), k)", known | limits)
        )
        rows = pearson_residuals(fit)
        agreement = np.corrcoef(np.log(rows["fitted"]), np.log(rows["observed"]))[0, 1]
        print(f"beta = {beta}: AIC {fit.aic:.1f}; correlation of logs {agreement:.2f}; ", end="")
        print(f"autocorrelation of residuals {rows['pearson'].autocorr():.2f}")
    print(fit)


def contacts(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The United Kingdom's contact matrix, and its population in the same 16 age groups."""
    table = pd.read_csv(folder / "contacts_prem_uk" / "popage_total2020.csv", index_col=0)
    people = 1000 * table.loc["United Kingdom"].iloc[1:].to_numpy(float)
    matrix = np.loadtxt(folder / "contacts_prem_uk" / "contact_all_GBR.csv", delimiter=",")
    return matrix, np.append(people[:15], people[15:].sum())


def ages(folder: Path) -> None:
    """Real contacts and populations, and 16 series simulated with a reporting fraction for each."""
    matrix, people = contacts(folder)
    model = """
    infection: S -> E @ q * S * (C @ (I / N))
    onset:     E -> I @ E / 3
    recovery:  I -> R @ I / 5
    S(0) = N * (1 - i0)
    I(0) = N * i0
    R0 = R0(infection)
    """
    observe = [f"age{group} ~ negbin(rho[{group}] * new(onset)[{group}], k)" for group in range(16)]
    known, truth = {"C": matrix, "N": people}, {"q": 0.035, "i0": 1e-5, "rho": np.linspace(0.05, 0.5, 16), "k": 20}
    rows = ej.simulate(model, known | truth, times=range(1, 121), observe=observe, noise=True).to_frame()
    fit = ej.fit(ej.Problem(model, rows, observe, known | {"rho": ej.Parameter(size=16, upper=1)}))
    print(fit)
    table, values = fit.summary().iloc[: fit.n_params], fit.problem.space.pack(truth)
    print(f"{((table['lower'] < values) & (values < table['upper'])).sum()} of {len(values)} intervals hold the truth")


def hiv(_: Path) -> None:
    data = ej.examples.load("hiv").data
    known = {"births": 100, "mu": 1 / 70, "N0": 7000, "I0": 7.3}
    for stages in range(1, 9):
        fit = ej.fit(ej.Problem(ej.models.hiv(stages=stages), data, "prevalence ~ normal(I)", known))
        ends = fit.starts.query("status == 'converged'")["loglik"]
        optima = (fit.sse * np.exp(2 * (fit.loglik - ends) / fit.n_obs)).round(3).value_counts().sort_index()
        print(f"{stages} stage(s): SSE {fit.sse:.3f}; converged starts by SSE: {optima.to_dict()}")


STUDIES: dict[str, Callable[[Path], None]] = {each.__name__: each for each in (lombardy, kikwit, measles, ages, hiv)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)} (default: all)")
    args = parser.parse_args()
    if unknown := set(args.studies) - set(STUDIES):
        parser.error(f"there is no study {unknown.pop()!r}")
    for name in args.studies or STUDIES:
        print(f"\n== {name}")
        began = time.process_time()
        STUDIES[name](args.folder)
        print(f"({time.process_time() - began:.0f} s of processor time)", flush=True)


if __name__ == "__main__":
    main()
