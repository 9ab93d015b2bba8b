"""Wording helpers, and the escaping that keeps other people's text inert."""

from collections.abc import Iterable


def printable(text: str, limit: int | None = None) -> str:
    """Escape control and invisible characters, and cut the text to ``limit`` characters."""
    if limit is not None and len(text) > limit:
        text = text[: limit - 3] + "..."
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items and count the rest.

    >>> listing("abcd", most=2)
    'a, b and 2 more'
    """
    names = [str(item) for item in items]
    shown = ", ".join(printable(name, 60) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Return '1 row' or '2 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def by_reason(failed: dict[str, str], most: int = 5) -> list[str]:
    """Describe failures in a few lines, the commonest reason first."""
    groups: dict[str, list[str]] = {}
    for node, reason in failed.items():
        groups.setdefault(reason, []).append(node)
    ranked = sorted(groups.items(), key=lambda group: -len(group[1]))
    lines = [
        f"site{'s' * (len(nodes) > 1)} {listing(nodes)}: {printable(reason)}"
        for reason, nodes in ranked[:most]
    ]
    if rest := sum(len(nodes) for _, nodes in ranked[most:]):
        lines.append(f"{counted(rest, 'more site')} for other reasons")
    return lines
