"""What a site's operator allows."""

from collections.abc import Collection
from dataclasses import dataclass

from flwr_support.base.checks import flag, whole_number
from flwr_support.errors import DataError, SupportError
from flwr_support.protocol.messages import Request
from flwr_support.stats.permutation import permutations_needed

FEWEST_ROWS = 3
"""With two rows, every arrangement of the target has the same |covariance|."""


@dataclass(frozen=True, kw_only=True)
class SitePolicy:
    """Limits that a site applies to every request, whatever the server asks.

    Parameters
    ----------
    min_rows : int
        Refuse if fewer rows are usable.
    columns : collection of str, optional
        The columns on offer; any other is treated as absent. By default, all.
    allow_sums : bool
        Take part in ``refine``. Its sums disclose far more than votes do.
    require_masking : bool
        Answer only under secure aggregation.
    max_permutations : int
        Refuse a vote that needs more arrangements of the target than this.
    max_candidates : int
        Refuse sums, or a residual, over more columns than this.
    """

    min_rows: int = 2
    columns: Collection[str] | None = None
    allow_sums: bool = False
    require_masking: bool = False
    max_permutations: int = 100_000_000
    max_candidates: int = 1000

    def __post_init__(self) -> None:
        whole_number("min_rows", self.min_rows, least=2)
        whole_number("max_permutations", self.max_permutations, least=1)
        whole_number("max_candidates", self.max_candidates, least=1)
        flag("allow_sums", self.allow_sums)
        flag("require_masking", self.require_masking)
        if isinstance(self.columns, str):
            raise SupportError("columns must be a list of names, not one string")

    def admit(self, request: Request, *, masked: bool) -> None:
        """Raise unless the request may be answered. This looks at no data."""
        if self.require_masking and not masked:
            raise DataError("refused: this site answers only masked requests; set secure=true")
        if request.refines and masked:
            raise DataError("refused: refine cannot be masked; drop secure or refine")
        if request.refines and not self.allow_sums:
            raise DataError(
                "refused: the operator has not consented to refine's sums; they can set "
                "allow-sums=true in the node config, or SitePolicy(allow_sums=True)"
            )
        if len(request.columns) > self.max_candidates:
            raise DataError(
                f"refused: this site allows {self.max_candidates} candidates; lower max_candidates"
            )
        if request.kind == "median" and permutations_needed(request.level) > self.max_permutations:
            raise DataError(
                f"refused: the vote needs more than this site's {self.max_permutations:,} "
                "permutations; raise alpha, add sites or ask about fewer features"
            )

    def check_rows(self, request: Request, rows: int) -> None:
        """Raise if the site is too small to answer; the message does not give its size."""
        least = self.min_rows if request.kind == "paper" else max(self.min_rows, FEWEST_ROWS)
        if rows < least:
            raise DataError(f"too few rows: it needs at least {least}; merge small sites")
