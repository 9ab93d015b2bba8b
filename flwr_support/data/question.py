"""What a vote asks of a site's table, besides the features."""

from dataclasses import dataclass

OUTCOMES = ("quantity", "classes", "survival")
MAX_CLASSES = 50


@dataclass(frozen=True)
class Question:
    outcome: str = "quantity"
    classes: tuple[str, ...] = ()
    """The target's values, where the server knows them."""
    adjust: tuple[str, ...] = ()
    """The columns to adjust for."""

    @property
    def summable(self) -> bool:
        """Whether the target is one number per row, which least squares can fit."""
        return self.outcome == "quantity" or len(self.classes) == 2


PLAIN = Question()
