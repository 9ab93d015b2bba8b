"""How feature names refer to a table's columns."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

from flwr_support.base.wording import printable

TRUE_WORDS = frozenset({"yes", "true"})
FALSE_WORDS = frozenset({"no", "false"})

# "None" and "-" are absent on purpose: in a text column they are often real levels.
MISSING_WORDS = frozenset(
    {"", "NA", "na", "N/A", "n/a", "N/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan"}
    | {"NAN", "NaT", "NULL", "null", "Null", "\\N", "?", ".", "--", "missing", "Missing", "MISSING"}
)

_WHOLE = re.compile(r"^(-?\d+)\.0+$")


def tidy(text: str) -> str:
    """Trim, collapse white space and compose accents."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def name_key(name: str) -> str:
    """What two spellings of one column name have in common."""
    return tidy(name).casefold()


def level_of(cell: str) -> str:
    """The level that a text cell stands for, as it is shown."""
    return _WHOLE.sub(r"\1", tidy(cell))


def level_key(level: str) -> str:
    """What two spellings of one level have in common.

    Case tells codes of one or two letters apart, as it does the genotypes 'Aa' and 'AA'.
    """
    key = unicodedata.normalize("NFKC", level).removesuffix(".")
    if key.isdecimal():  # other readers drop the zeros of a code such as 01
        return key.lstrip("0") or "0"
    return key.casefold() if len(key) > 2 or key.casefold() in FALSE_WORDS else key


def distinct_levels(spellings: Iterable[str]) -> list[str]:
    """Each level's first spelling, sorted. 'yes' leads, so that refine prefers it to 'no'."""
    first: dict[str, str] = {}
    for spelling in spellings:
        first.setdefault(level_key(spelling), spelling)
    return [first[key] for key in sorted(first, key=lambda key: (key not in TRUE_WORDS, key))]


def positive_level(names: list[str]) -> str:
    """Which of a target's one or two sorted values counts as 1."""
    keys = [level_key(name) for name in names]
    if set(keys) <= FALSE_WORDS:
        return "yes"
    return names[0] if keys[0] in TRUE_WORDS or keys[-1] in FALSE_WORDS else names[-1]


def ordered_classes(names: list[str]) -> list[str]:
    """Sorted values of a target; of two, the one that counts as 1 comes last."""
    with suppress(ValueError):
        return sorted(names, key=float)
    return sorted(names, key=lambda name: len(names) == 2 and name == positive_level(names))


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the nearest known name, or nothing."""
    keys = {name_key(other): other for other in known}
    nearest = difflib.get_close_matches(name_key(name), keys, n=1, cutoff=0.6)
    return f"; did you mean '{printable(keys[nearest[0]], 60)}'?" if nearest else ""


class ColumnIndex:
    """Finds the column, and the level if there is one, that a feature name means.

    >>> ColumnIndex(["Age", "colour"]).find("Colour=red")
    (1, 'red')
    """

    def __init__(self, columns: Sequence[str]) -> None:
        self.names = list(columns)
        self.keys = list(map(name_key, columns))
        self._exact = dict(zip(columns, range(len(columns)), strict=True))
        self._loose = dict(zip(self.keys, range(len(columns)), strict=True))
        self.repeated: list[str] = []
        """The names that more than one column has."""
        if len(self._loose) < len(columns):
            times = Counter(filter(None, self.keys))
            self.repeated = [name for name in columns if times[name_key(name)] > 1]

    @staticmethod
    @lru_cache(maxsize=4)
    def of(header: tuple[str, ...]) -> "ColumnIndex":
        """The index of a header's tidied names. Sites with one header share it."""
        return ColumnIndex(list(map(tidy, header)))

    def position(self, name: str) -> int | None:
        """The position of the column with this name, whatever its case and spacing."""
        exact = self._exact.get(name)
        return self._loose.get(name_key(name)) if exact is None else exact

    def positions(self, given: Iterable[str]) -> dict[str, int | None]:
        """Look names up, taking 'a,b' for two names unless a column is called that."""
        names = (
            name
            for text in given
            for name in (text.split(",") if self.position(text) is None else [text])
        )
        return {name: self.position(name) for name in names if name.strip()}

    def find(self, feature: str) -> tuple[int, str | None] | None:
        """Resolve ``column`` or ``column=level``; either part may itself hold a '='."""
        if (position := self.position(feature)) is not None:
            return position, None
        cut = len(feature)
        while (cut := feature.rfind("=", 0, cut)) > 0:
            if (position := self.position(feature[:cut])) is not None:
                return position, level_of(feature[cut + 1 :])
        return None
