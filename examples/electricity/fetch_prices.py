"""Fetch real day-ahead prices, in EUR/MWh, with published forecasts of them.

    python examples/electricity/fetch_prices.py data

writes two tables into the folder `data`. Their times are the markets' clock hours, 24 a day.

- france_spot_2019.csv: Zaffran, Féron, Goude, Josse and Dieuleveut (2022), from RTE's eco2mix. The
  forecast is the middle of their random forest's interval.
- germany_spot_2019_2023.csv.gz: Lipiecki, Uniejewski and Weron (2024). The forecast is the mean of
  their four LEAR models.

Both repositories are under the MIT licence. What is fetched stays in `data/originals`, and a file
that is already there is not fetched again.
"""

import argparse
import csv
import gzip
import pickle
import sys
import urllib.request
from datetime import datetime, timedelta
from pathlib import Path
from statistics import fmean

import numpy as np

GITHUB = "https://raw.githubusercontent.com"
ZAFFRAN = f"{GITHUB}/mzaffran/AdaptiveConformalPredictionsTimeSeries"
LIPIECKI = f"{GITHUB}/lipiecki/PostForecasts.jl/0a7d897cedf61dd693980d3dbc9f6cea1963752a"
PRICES, INTERVALS = "Prices_2016_2019_extract.csv", "CP_RF.pkl"
HOURS = [f"epex_hour{number}.csv" for number in range(1, 25)]
ORIGINS = {
    PRICES: f"{ZAFFRAN}/131656fe4c25251bad745f52db3c2d7cb1c24bbb/data_prices",
    INTERVALS: f"{ZAFFRAN}/34eed8c5824c4548cd4b47f75be9c52a250b29d7"
    "/results/Spot_France_ByHour_train_2019-01-01",
    **dict.fromkeys(HOURS, f"{LIPIECKI}/data/epex"),
}


class ArraysOnly(pickle.Unpickler):
    """A pickle can run any code. This reads NumPy's arrays, and refuses all else."""

    def find_class(self, module: str, name: str) -> object:
        allowed = {"ndarray": np.ndarray, "dtype": np.dtype}
        allowed["_reconstruct"] = np.empty(0).__reduce__()[0]
        if module.partition(".")[0] != "numpy" or name not in allowed:
            raise pickle.UnpicklingError(f"{INTERVALS} holds {module}.{name}, and not just arrays")
        return allowed[name]


def fetch(originals: Path) -> None:
    for name, folder in ORIGINS.items():
        if not (originals / name).exists():
            print(f"Fetching {folder}/{name}", flush=True)
            with urllib.request.urlopen(f"{folder}/{name}", timeout=60) as answer:
                (originals / name).write_bytes(answer.read())


def france(originals: Path) -> list[tuple]:
    with (originals / PRICES).open(newline="") as file:
        prices = [row for row in csv.DictReader(file) if row["Date"].startswith("2019")]
    with (originals / INTERVALS).open("rb") as file:
        ends = ArraysOnly(file).load()
    forecasts = np.ravel((ends["Y_inf"] + ends["Y_sup"]) / 2).tolist()
    if len(forecasts) != len(prices):
        raise ValueError(f"{INTERVALS} has {len(forecasts)} forecasts for {len(prices)} prices")
    rows = [("event_id", "time", "prediction", "label")]
    for row, forecast in zip(prices, forecasts, strict=True):
        time = datetime.fromisoformat(row["Date"]).isoformat()
        rows.append((f"FR-{time[:13]}", f"{time}Z", round(forecast, 4), float(row["Spot"])))
    return rows


def germany(originals: Path) -> list[tuple]:
    """Each hour has a file with no header: the day (2.019011e7), the price, and four forecasts."""
    rows = []
    for hour, name in enumerate(HOURS):
        for line in (originals / name).read_text().split():
            day, price, *forecasts = map(float, line.split(","))
            if len(forecasts) != 4:
                raise ValueError(f"{name} has {len(forecasts)} forecasts in a row, and not 4")
            time = datetime.strptime(f"{day:.0f}", "%Y%m%d") + timedelta(hours=hour)
            rows.append((str(time), round(fmean(forecasts), 5), round(price, 5)))
    return [("time", "prediction", "label"), *sorted(rows)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="for the tables; it is made if it is missing")
    folder = parser.parse_args().folder
    originals = folder / "originals"
    try:
        originals.mkdir(parents=True, exist_ok=True)
        fetch(originals)
        for name, prepare, opener in (
            ("france_spot_2019.csv", france, open),
            ("germany_spot_2019_2023.csv.gz", germany, gzip.open),
        ):
            rows = prepare(originals)
            with opener(folder / name, "wt", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows(rows)
            print(f"Wrote {len(rows) - 1:,} hours to {folder / name}.")
    except OSError as error:
        sys.exit(f"Could not fetch or write a file: {error}")
    except (KeyError, ValueError, EOFError, pickle.UnpicklingError) as error:
        sys.exit(
            f"A file in {originals} is not as published, so remove it and try again: {error!r}"
        )


if __name__ == "__main__":
    main()
