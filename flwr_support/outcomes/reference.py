"""Which of a target's two words is the reference, and so counts as 0."""

import re

from flwr_support.base.levels import FALSE_WORDS, TRUE_WORDS

REVERSED = "!"
"""Opens the digest of two words that earlier releases code the other way. It sorts first, so that
today's coding wins a tie."""

_EVENT_WORDS = TRUE_WORDS | {
    *("case", "cases", "patient", "patients", "disease", "diseased", "affected", "ill", "sick"),
    *("dead", "death", "died", "deceased", "event", "positive", "pos", "abnormal"),
}
"""They count as 1 beside any word that says nothing."""
_REFERENCE_WORDS = FALSE_WORDS | {
    *("control", "controls", "ctrl", "ctl", "hc", "healthy", "well", "normal", "benign"),
    *("kontrolle", "contrôle", "controle", "controllo", "témoin"),
    *("alive", "living", "survived", "survivor", "censored", "negative", "neg", "absent", "none"),
    *("not", "non", "never", "without", "free", "placebo", "sham", "reference", "wildtype", "wt"),
}
"""A value that holds one of them counts as 0, as 'healthy control' and 'disease-free' do."""
_NEGATIONS = ("non", "un", "no", "not")
"""Prefixes that make the reference of the other value, as in 'unexposed'."""


def is_reversed(first: str, second: str) -> bool:
    """Whether the words say that ``first`` is the event, and ``second`` the reference.

    >>> is_reversed("case", "control"), is_reversed("benign", "malignant"), is_reversed("A", "B")
    (True, False, False)
    """
    return _leaning(first, second) > _leaning(second, first)


def _leaning(value: str, other: str) -> int:
    """Negative for the reference, positive for the event, and 0 where the words do not tell."""
    words = _words(value)
    if "".join(words) in (prefix + "".join(_words(other)) for prefix in _NEGATIONS):
        # A negated reference, such as 'unhealthy', is the event.
        return 1 if _REFERENCE_WORDS.intersection(_words(other)) else -1
    if _REFERENCE_WORDS.intersection(words):
        return -1
    return 1 if _EVENT_WORDS.intersection(words) else 0


def _words(value: str) -> list[str]:
    return re.findall(r"[^\W_]+", value.casefold())
