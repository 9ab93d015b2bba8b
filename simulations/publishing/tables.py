"""The tables of the docs, each from one CSV file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from simulations.experiments import private, support
from simulations.experiments.label_skew import LEVELS
from simulations.experiments.prediction import SIZES, K
from simulations.methods import METHODS
from simulations.prediction_tables import TABLES
from simulations.publishing import markdown
from simulations.publishing.markdown import Column, by_row

_COSTED_ROWS = 64


def discoveries(table: pd.DataFrame) -> str:
    rows = []
    for name, own in table.groupby("table", sort=False):
        size = own.iloc[0]
        found = [f"{share:.0%}" for share in own["found"] / own["discoveries"]]
        rows.append([str(name), str(size["sites"]), str(size["discoveries"]), *found])
    counts = table.assign(errors=table["shuffled"] * table["runs"])
    totals = counts.groupby("method", sort=False)[["errors", "runs"]].sum()
    errors = [f"{row.errors:.0f} of {row.runs}" for row in totals.itertuples()]
    rows.append(["Shuffles with a selection", "", "", *errors])
    return markdown.table(["Table", "Sites", "Pooled discoveries", *totals.index], rows)


def prediction(table: pd.DataFrame) -> str:
    """Differences from the pooled Lasso on the same splits."""
    means = table.drop(columns="seed").groupby("table", sort=False).mean()
    gains = pd.DataFrame({f"k = {k}": means[f"ranked_{k}"] - means[f"lasso_{k}"] for k in SIZES})
    gains[f"k = {K}, `refine`"] = means[f"refined_{K}"] - means[f"lasso_{K}"]
    gains['`k="auto"`'] = means["auto"] - means["lasso_cv"]
    rows = []
    for name, own in means.iterrows():
        real = TABLES[str(name)]
        label = f"{name}{'' if own['tuned_on'] else ' †'}, {real.outcome}"
        sites = f"{own['sites']:.0f}{'' if real.random_sites else ' natural'}"
        size = f"{sites}; {own['rows']:,.0f} × {own['features']:.0f}"  # noqa: RUF001
        kept = f"{own['auto_k']:.0f} / {own['lasso_cv_k']:.0f}"
        rows.append([label, size, *map(_signed, gains.loc[[name]].iloc[0]), kept])
    rows.append(["**Median**", "", *map(_signed, gains.median()), ""])
    rows.append(["**Median of †**", "", *map(_signed, gains[means["tuned_on"] == 0].median()), ""])
    header = ["Table, target", "Sites; rows × features", *gains, "Its k / the Lasso's"]  # noqa: RUF001
    return markdown.table(header, rows, text_columns=2)


def _signed(difference: float) -> str:
    return f"{difference:+z.3f}".replace("-", "\N{MINUS SIGN}")


def label_skew(table: pd.DataFrame) -> str:
    columns: dict[str, Column] = {
        "Table, split": "{table}, {split}",
        "Graded: discoveries": "{found_within:.0%}",
        "With `between_sites`": "{found_between:.0%}",
        "Ranked: AUC": "{score_within:.3f}",
        "With `between_sites`: AUC": "{score_between:.3f}",
        "FedAvg+Lasso": "{fedavg:.3f}",
        "Pooled Lasso": "{lasso:.3f}",
    }
    return by_row(table, columns)


def label_skew_splits(table: pd.DataFrame) -> str:
    """Means over the tables, and the worst of them."""
    rows = []
    for evidence, remark in (("between", ""), ("within", ", without the option")):
        measured = table.dropna(subset=f"found_{evidence}")
        for (split, clients), own in measured.groupby(["split", "clients"], sort=False):
            found = own[f"found_{evidence}"]
            gains = own[f"score_{evidence}"] - own["lasso"]
            graded = [f"{found.mean():.0%}", f"{found.min():.0%}"]
            ranked = [_signed(gains.mean()), _signed(gains.min())]
            rows.append([f"{split}{remark}", str(clients), *graded, *ranked])
    header = ["Split", "Clients", "Graded: discoveries", "Worst", "Ranked less the Lasso", "Worst"]
    return markdown.table(header, rows)


def label_skew_nulls(table: pd.DataFrame) -> str:
    totals = table.groupby(["test", "sites"], sort=False).sum(numeric_only=True).reset_index()
    columns: dict[str, Column] = {"Test": "{test}", "Sites": "{sites}"}
    columns |= {np.format_float_positional(level): _against(level) for level in LEVELS}
    return by_row(totals, columns)


def _against(level: float) -> Column:
    """The p-values within a level, and in brackets the number that it allows."""

    def cell(row: Mapping[str, Any]) -> str:
        allowed = level * row["columns"]
        return f"{row[f'{level:g}']:,} ({allowed:,.{0 if allowed >= 10 else 1}f})"

    return cell


def liars(table: pd.DataFrame) -> str:
    exact = table.pivot_table("exact", "method", ["rows", "lying"])
    cases = table[["rows", "lying"]].drop_duplicates().sort_values(["rows", "lying"])
    header = [f"{row.rows} rows, {row.lying:.0%} lie" for row in cases.itertuples()]
    rows = [
        [METHODS[key].name, _told(key), *(f"{share:.0%}" for share in exact.loc[key].to_numpy())]
        for key in support.ATTACKED
    ]
    return markdown.table(["Method", "Told s", *header], rows, text_columns=2)


def _told(key: str) -> str:
    return "yes" if METHODS[key].told_sparsity else "no"


def privacy(table: pd.DataFrame) -> str:
    features = table["scenario"].map({"A": "independent", "B": "correlated"})
    columns: dict[str, Column] = {
        "Rule, features": "{rule}, {features}",
        "Sites × rows": "{sites} × {rows}",  # noqa: RUF001
    }
    columns |= {f"ε = {epsilon}": _share(f"epsilon_{epsilon}") for epsilon in private.EPSILONS}
    return by_row(table.assign(features=features), columns, text_columns=2)


def _share(column: str) -> Column:
    return lambda row: f"{row[column]:.1%}".replace(".0%", "%")


def costs(table: pd.DataFrame) -> str:
    cell = table[(table["scenario"] == "correlated") & (table["rows"] == _COSTED_ROWS)]
    named = cell.assign(name=[METHODS[key].name for key in cell["method"]]).sort_values("bytes")
    return by_row(named, {"Method": "{name}", "Rounds": "{rounds:.0f}", "Bytes": "{bytes:,.0f}"})
