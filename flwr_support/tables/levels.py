"""A column read as text."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flwr_support.data.names import (
    MISSING_WORDS,
    distinct_levels,
    level_key,
    level_of,
)
from flwr_support.stats.matrix import Floats, Ints
from flwr_support.tables.numbers import DASHES, distinct_cells, shortest


@dataclass(frozen=True)
class Levels:
    names: list[str]
    """Each level in its commonest spelling."""
    codes: Ints
    """Each row's index in ``names``; -1 where it is missing."""
    merged: bool
    """Whether some level has several spellings."""

    @classmethod
    def of(cls, column: Any, na_values: Collection[str]) -> "Levels":
        cells, codes = distinct_cells(column)
        spelled = [level_of(shortest(cell)) for cell in cells.to_pylist()]
        counts = Counter[str]()
        for level, count in zip(spelled, np.bincount(codes, minlength=len(spelled)), strict=True):
            counts[level] += int(count)
        absent = MISSING_WORDS | set(map(level_of, na_values))
        if not any(level.startswith("+") for level in counts):
            absent |= DASHES
        used = [level for level, count in counts.most_common() if count and level not in absent]
        names = distinct_levels(used)
        order = {level_key(name): code for code, name in enumerate(names)}
        recoded = [-1 if level in absent else order.get(level_key(level), -1) for level in spelled]
        return cls(names, np.array(recoded, dtype=np.intp)[codes], len(names) < len(used))

    def indicators(self, levels: Sequence[str], rows: Ints | slice = slice(None)) -> Floats:
        """A column per level: 1 where a row has it, 0 where it has another, NaN where none."""
        codes = self.codes[rows, None]
        wanted = [self._codes_by_key.get(level_key(level), -1) for level in levels]
        return np.where(codes < 0, np.nan, codes == wanted)

    @cached_property
    def _codes_by_key(self) -> dict[str, int]:
        return {level_key(name): code for code, name in enumerate(self.names)}
