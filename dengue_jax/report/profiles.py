"""A fit's profile likelihoods, as a table and a figure."""

import textwrap
from pathlib import Path

import pandas as pd

from dengue_jax.inference.results import Fit
from dengue_jax.plots import style
from dengue_jax.plots.profile_figures import profile_likelihood
from dengue_jax.storage.files import write_csv

_COLUMNS = ["estimate", "low", "high", "below", "above"]


def profile_caption(fit: Fit) -> str:
    return (
        f"95% intervals by profile likelihood, for {fit.summary()['profile_likelihood']}. "
        "Correlated residuals make them too narrow."
    )


def write_profiles(fit: Fit, folder: Path) -> None:
    """Both files are written even with no profiles, so that an earlier fit's are not left."""
    profiles = fit.summary()["profiles"]
    rows = [{"name": name, **profile} for name, profile in profiles.items()]
    write_csv(folder / "profiles.csv", pd.DataFrame(rows, columns=["name", *_COLUMNS]))
    columns = min(max(len(profiles), 1), 3)
    lines = max(-(-len(profiles) // columns), 1)
    figure, axes = style.new_figure(lines, columns, size=(max(7.5, 3.4 * columns), 1 + 2.7 * lines))
    for name, ax in zip(profiles, axes, strict=False):
        profile_likelihood(fit, name, ax=ax).legend().remove()
    for ax in axes[len(profiles) :]:
        ax.remove()
    if profiles:
        entries = axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    text = profile_caption(fit) if profiles else "No unknown was profiled. Fit with --profile."
    figure.suptitle(textwrap.fill(text, 90), fontsize=10)
    style.save_figure(figure, folder / "profiles.png")
