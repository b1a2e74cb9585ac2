"""Backtest the recipe for weekly influenza admissions on the data of the CDC's FluSight hub.

    python -m benchmarks.influenza FOLDER [--season 2024-25] [--locations US 06 ...] [--every WEEKS]

FOLDER holds the hub's target-hospital-admissions.csv and locations.csv. The recipe was developed on 2022-23 and
2023-24. Nothing after the chosen season is kept, and 2025-26 is not offered, so that it can judge a later recipe.
"""

import argparse
from pathlib import Path

import pandas as pd

import epijax as ej

# The first and the last origin. For 2024-25 they are those of the hub's rounds.
SEASONS = {
    "2022-23": ("2022-10-15", "2023-04-29"),
    "2023-24": ("2023-10-07", "2024-04-27"),
    "2024-25": ("2024-11-16", "2025-05-24"),
}
SEASON = """
infection: S -> I @ R * 2 * S * I / pool * exp(0.12 * cos(2 * pi * (t - 2022-12-15) / 52.18))
recovery:  I ->   @ 2 * I
waning:      -> S @ 0.03 * (pool - S)
pool = N * share
S(t0) = pool
I(t0) = N * seed
"""
SEASON_PRIORS = {
    "R": "lognormal(log(1.1), 0.08)",
    "share": "lognormal(log(0.002), 0.7)",
    "seed": "lognormal(log(3e-7), 2)",
    "floor": "lognormal(log(2e-6), 1)",
    "k": "lognormal(log(20), 0.5)",
}
TREND = """
dweeks/dt = 1
trend = N * level * exp(-0.1 * weeks + 3 * (log(growth) + 0.1) * (1 - exp(-weeks / 3)))
"""
TREND_PRIORS = {"level": "lognormal(log(1e-5), 2)", "growth": "lognormal(0, 0.8)", "k": "lognormal(log(50), 1)"}


def recipe(data: ej.Data, origins: pd.DatetimeIndex) -> dict[str, ej.Backtest]:
    def backtest(model: str, mean: str, priors: dict[str, str], **options: object) -> ej.Backtest:
        parameters = {"N": {"column": "population"}, **{name: {"prior": prior} for name, prior in priors.items()}}
        problem = ej.Problem(model, data, f"admissions ~ negbin({mean}, k)", parameters, options={"starts": 4})
        return ej.backtest(problem, horizon=4, origins=origins, draws=256, **options)

    opening = origins[0] - pd.Timedelta(weeks=6)
    members = {
        "season": backtest(SEASON, "new(infection) + floor * N", SEASON_PRIORS, window=opening, drift=0.06),
        "trend": backtest(TREND, "trend", TREND_PRIORS, window=4, drift=0.25),
    }
    return {**members, "ensemble": ej.ensemble(members)}


def read_admissions(folder: Path, until: pd.Timestamp) -> ej.Data:
    return ej.read(
        folder / "target-hospital-admissions.csv",
        time="date",
        region="location",
        series="admissions",
        rename={"value": "admissions"},
        unit="week",
        until=until,
        join={"file": folder / "locations.csv", "on": "location", "columns": ["population"]},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--season", nargs="+", choices=SEASONS, default=["2024-25"])
    parser.add_argument("--locations", nargs="+", help="by their codes (default: all)")
    parser.add_argument("--every", type=int, default=1, metavar="WEEKS", help="between two origins")
    args = parser.parse_args()
    for season in args.season:
        origins = pd.date_range(*SEASONS[season], freq=f"{7 * args.every}D")
        data = read_admissions(args.folder, origins[-1] + pd.Timedelta(weeks=4)).select(regions=args.locations)
        results = recipe(data, origins)
        print(f"{season}\n{results['ensemble']}\n")
        print(
            pd.DataFrame({name: each.summary().iloc[-1] for name, each in results.items()}).T.round(3).to_string(), "\n"
        )
        scores = results["ensemble"].to_frame()
        states, by_region = scores[scores["region"] != "US"], results["ensemble"].summary("region").iloc[:-1]
        print(f"Without the national total: relative WIS {states['wis'].sum() / states['baseline_wis'].sum():.3f}")
        print(f"Better than the baseline in {(by_region['relative_wis'] < 1).sum()} of {len(by_region)} locations")
        print(f"The baseline's 95% intervals cover {scores['baseline_coverage_95'].mean():.3f}\n")
        print(results["ensemble"].summary("origin")[["relative_wis", "coverage_95"]].round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
