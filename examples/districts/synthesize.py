"""Writes the synthetic counts and survey beside this file, from the model with known values."""

from pathlib import Path

import numpy as np
import pandas as pd
from model import Districts

import dengue_jax as dj

WEEKS, LAG, HERE = 157, 4, Path(__file__).parent
SIZES, MEANS = np.array([1.2e6, 8e5, 5e5]), np.array([1.0, 0.92, 1.08])
rng = np.random.default_rng(4)


def drift(shape, weeks, deviation):
    """An Ornstein–Uhlenbeck process, seen once a week."""
    kept, path = np.exp(-1 / weeks), deviation * rng.standard_normal(shape)
    for week in range(1, len(path)):
        path[week] = kept * path[week - 1] + np.sqrt(1 - kept**2) * path[week]
    return path


weeks = np.arange(WEEKS + 1)
rain = drift(WEEKS + 1 + LAG, 2, 1.0)
shared = 0.2 * np.sin(2 * np.pi * weeks / 52.18) + 0.06 * rain[:-LAG] + drift(WEEKS + 1, 4, 0.05)
beta = MEANS * np.exp(shared[:, None] + drift((WEEKS + 1, 3), 6, 0.06))
model = Districts(beta=dj.Piecewise(weeks[1:], beta), N=SIZES)
run = dj.simulate(model, weeks, {"I[total]": 1200}, step=0.25)
infections, dates = run.incidence(), pd.date_range("2022-01-02", periods=WEEKS, freq="7D")
districts, ages = model.strata["district"], model.strata["age"]

reports = rng.negative_binomial(40, 40 / (40 + 0.2 * infections.sum(2)))
counts = pd.DataFrame(reports, dates, districts).rename_axis(index="week", columns="district")
counts = counts.stack().rename("cases").reset_index()
counts["rain"] = np.repeat(40 + 12 * rain[LAG:-1], 3).round(1)
counts.to_csv(HERE / "synthetic_reports.csv", index=False)

years = pd.DataFrame(infections.sum(1), dates.year, ages).groupby(level=0).sum()
admitted = years.rename_axis(index="year", columns="age").stack().map(lambda x: rng.poisson(x / 50))
admitted.rename("admissions").to_csv(HERE / "synthetic_admissions.csv")

negative = run["S"][76] / (run["S"] + run["I"] + run["R"])[76]  # On 2023-06-18.
survey = pd.MultiIndex.from_product([districts, ages], names=["district", "age"]).to_frame()
survey = survey.assign(tested=200, positive=rng.binomial(200, 1 - np.ravel(negative)))
survey.to_csv(HERE / "synthetic_survey.csv", index=False)
