"""The two pictures of the README and docs/results.md, each from one CSV file."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simulations import plots
from simulations.experiments.prediction import K
from simulations.methods import METHODS
from simulations.prediction_tables import TABLES

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_BLUE = "#0072B2"
_GREEN = "#009E73"
_SKY = "#56B4E9"
_PURPLE = "#CC79A7"
_ORANGE = "#E69F00"
_RED = "#D55E00"

_CURVES = {
    "median": (_BLUE, "o"),
    "joint": (_PURPLE, "D"),
    "paper": (_SKY, "v"),
    "ranked": (_GREEN, "s"),
    "fedavg": (_ORANGE, "^"),
    "fedavg-rounds": (_RED, "x"),
}
_SCENARIOS = {
    "paper": "The paper's setting\n12 sites, 3 of 500 features true",
    "independent": "Independent features\n40 sites, 5 of 200 true",
    "correlated": "Correlated neighbours\n40 sites, 5 of 200 true",
}
_VOTES = {
    "median": ("Median vote", _BLUE, "o"),
    "ranked": ("Ranked vote", _GREEN, "s"),
    "ranked-refine": ("Ranked vote with refine", _PURPLE, "D"),
}
_METRICS = {"continuous": "R²", "binary": "AUC"}


def recovery(table: pd.DataFrame) -> Figure:
    """Exact recovery against rows per site. Methods that are told the sparsity are dashed."""
    figure, panels = plots.panels(len(_SCENARIOS), width=3.3, height=3.7)
    for axes, (scenario, title) in zip(panels, _SCENARIOS.items(), strict=True):
        own = table[table["scenario"] == scenario].sort_values("rows")
        for key, (colour, marker) in _CURVES.items():
            method = METHODS[key]
            curve = own[own["method"] == key]
            axes.plot(
                curve["rows"],
                100 * curve["exact"],
                label=method.name + (", told how many are true" if method.told_sparsity else ""),
                color=colour,
                marker=marker,
                markersize=5,
                linestyle="--" if method.told_sparsity else "-",
                linewidth=2.8 if key == "median" else 1.3,
            )
        rows = own["rows"].unique()
        axes.set(title=title, xlabel="Rows per site", xscale="log", ylim=(-4, 104))
        axes.set_xticks(rows, [str(count) for count in rows])
        axes.minorticks_off()
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("Runs with exact recovery, %")
    _legend(figure, panels[-1], columns=2)
    return figure


def prediction(table: pd.DataFrame) -> Figure:
    """Held-out score against bytes, as means over the splits."""
    figure = Figure(figsize=(10.8, 3.3), layout="constrained")
    panels = figure.subplots(1, table["table"].nunique(), squeeze=False)[0]
    for axes, (name, own) in zip(panels, table.groupby("table", sort=False), strict=True):
        _against_bytes(axes, own)
        metric = _METRICS[TABLES[str(name)].outcome]
        axes.set(title=f"{name}, {metric}", xlabel="Bytes that a site sends", xscale="log")
        axes.grid(alpha=0.25)
    panels[0].set_ylabel(f"Held-out score of {K} features")
    _legend(figure, panels[0], columns=5)
    return figure


def _against_bytes(axes: Axes, table: pd.DataFrame) -> None:
    """A bar is two standard errors of the difference from the pooled Lasso on the same splits."""
    scores = table.pivot_table("score", "seed", "method")
    means = table.groupby("method", sort=False)[["bytes", "score"]].mean()
    means["error"] = 2 * scores.sub(scores["lasso"], axis=0).std() / np.sqrt(len(scores))

    def draw(rows: pd.DataFrame, label: str, colour: str, style: str) -> None:
        axes.errorbar(
            rows["bytes"], rows["score"], rows["error"], fmt=style, color=colour, label=label
        )

    for key, (label, colour, marker) in _VOTES.items():
        draw(means.loc[[key]], label, colour, marker)
    draw(means.filter(like="fedavg", axis=0), "FedAvg+Lasso, 1 to 100 rounds", _RED, "x-")
    axes.axhline(scores["lasso"].mean(), color="grey", linestyle=":", label="Pooled Lasso")


def _legend(figure: Figure, axes: Axes, columns: int) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
