"""The list of features that a vote is about."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from flwr_support.base.checks import whole_number
from flwr_support.base.names import name_key, suggestion
from flwr_support.base.wording import listing, printable
from flwr_support.errors import SupportError

MAX_FEATURES = 10_000_000

OWN_LEVELS = "(each site's own)"
"""Stands for a covariate's levels where none may be listed, so that sites still read it as text."""

_OPPOSITES = {
    "no": "yes",
    "n": "y",
    "false": "true",
    "0": "1",
    "negative": "positive",
    "absent": "present",
    "control": "case",
    "female": "male",
    "f": "m",
}
"""Two levels that leave room for no third. The second is the one to report."""


@dataclass(frozen=True)
class Features:
    """The server's feature list: a count, and names if columns are matched by name."""

    count: int
    names: tuple[str, ...] | None = None
    every_level: bool = field(default=False, compare=False)
    """Whether it was derived from all sites' tables, so that it omits no level of a column."""

    @classmethod
    def of(cls, features: int | Iterable[str]) -> "Features":
        if isinstance(features, str | set):
            raise SupportError("features must be a count or a list of names, in order")
        names = tuple(map(str, features)) if isinstance(features, Iterable) else None
        count = whole_number("features", features if names is None else len(names), least=1)
        if count > MAX_FEATURES:
            raise SupportError(f"{count:,} features are more than the limit of {MAX_FEATURES:,}")
        if repeated := [name for name, times in Counter(names).items() if times > 1]:
            raise SupportError(f"duplicate feature names: {listing(repeated)}; name each once")
        return cls(count, names)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The names, or x0, x1, ... where there are none."""
        return self.names or tuple(f"x{j}" for j in range(self.count))

    def made_from(self, columns: Iterable[str]) -> list[int]:
        """The positions of the features that are these columns, or levels of them."""
        keys = tuple(map(name_key, columns))
        levels = tuple(f"{key}=" for key in keys)
        known = enumerate(self._keys if keys else ())
        return [j for j, key in known if key in keys or key.startswith(levels)]

    def lists(self, column: str) -> bool:
        """Whether it has the column's numbers or any real level, as a pooled model needs."""
        return any(not self.labels[j].endswith(OWN_LEVELS) for j in self.made_from([column]))

    @cached_property
    def level_pairs(self) -> list[tuple[int, int]]:
        """The positions of the levels of each column of which it lists exactly two."""
        columns: dict[str, list[int]] = {}
        for j, name in enumerate(self.names or ()):
            if "=" in name:
                columns.setdefault(name_key(name).partition("=")[0], []).append(j)
        return [(levels[0], levels[1]) for levels in columns.values() if len(levels) == 2]

    @property
    def two_level_columns(self) -> list[tuple[int, int]]:
        """Those of ``level_pairs`` that are each other's opposite, with the one to report first."""
        pairs = []
        for one, other in self.level_pairs:
            first, second = (self._keys[j].partition("=")[2] for j in (one, other))
            if _OPPOSITES.get(second) == first:
                pairs.append((one, other))
            elif _OPPOSITES.get(first) == second or self.every_level:
                pairs.append((other, one))
        return pairs

    def require(self, option: str, columns: Iterable[str]) -> None:
        """Raise unless some feature is made from each column that an option names."""
        for name in columns:
            if not self.made_from([name]):
                known = {label.partition("=")[0] for label in self.labels}
                hint = suggestion(name, known) or "; it must be a column that could be a feature"
                raise SupportError(f"{option}: unknown column '{printable(name, 60)}'{hint}")

    @cached_property
    def _keys(self) -> list[str]:
        return [name_key(label) for label in self.labels]
