"""What a site says back, and the checks that compare replies with each other."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from flwr_support.base.names import bare_name
from flwr_support.base.wording import listing, printable
from flwr_support.errors import DataError, ProtocolError, SittingOutError, SupportError
from flwr_support.outcomes.reference import REVERSED
from flwr_support.protocol.keys import VERSION

NO_REPLY = "no reply before the deadline"
COPY = "its table is a copy of that of"
WORDING = "it words the target's two values unlike most sites; agree on one wording"
_REVERSAL = (
    f"{WORDING}. Here only the value that counts as 1 is another, since releases differ on such "
    "words as case and control; upgrade every site, or name that value as COLUMN=LEVEL"
)
LONGEST_NAME = 200


@dataclass(frozen=True, slots=True)
class Reply:
    """A site's payload, or the reason why there is none."""

    payload: bytes | memoryview = b""
    tag: str | None = None
    """None only from a plain ``NumPyClient``, which knows nothing of tags."""
    error: str | None = None
    sits_out: bool = False
    """Whether the error only says that the site's rows cannot answer this question."""
    site: str | int | None = None
    """The site's name; or its number, which serves as a name but is not shown."""
    untested: bytes = b""
    """A packed bit for each named feature that it could not test, if the payload hides that."""
    means: bytes = b""
    """The site's ``Means``, where the first vote compares sites too."""
    coding: str = ""
    """As in ``Dataset``."""
    fingerprint: str = ""
    """A digest that only a copy of its table shares."""
    seal: str = ""
    """A short digest that ties its rounds to one table. Earlier releases send none."""
    approximate: bool = False
    """Whether its tests rest on a model: of numeric covariates, of units or of delayed entry."""
    complete: bool = field(default=False, compare=False)
    """Whether its features have no missing value. Only a run on one machine learns that."""
    dependence: int = 0
    """How clearly its rows depend on each other, though no unit is named: from 0 to 3."""
    unit_sizes: bytes = b""
    """How clearly its units' numbers of rows go with their targets: see ``size_scores``."""
    gap: int = 0
    """As in ``Rule.gap``."""
    censoring: bytes = b""
    """A packed bit for each feature: whether it goes with earlier censoring, if there is any."""
    remarks: str = ""
    """Its ``Remarks``, if it has any."""
    outdated: bool = False
    """Whether it comes from the first release, which imputes and may share its coins."""
    protocol: int = VERSION
    """The latest version that its site is known to speak."""
    foreign: bool = False
    """Whether it comes from code that is not this package's, and so may mean anything."""
    wire_size: int | None = None
    """The payload's size as it travelled, where that was not packed."""

    @classmethod
    def of_error(cls, error: Exception) -> "Reply":
        """The part of an error that may leave a site: any other's text may quote a cell."""
        if isinstance(error, DataError):
            return cls(error=error.public, sits_out=isinstance(error, SittingOutError))
        if isinstance(error, ProtocolError):
            return cls(error=str(error))
        return cls(error=f"it raised {type(error).__name__}; the node's log has the details")

    @property
    def size(self) -> int:
        return (self.wire_size or len(self.payload)) + len(self.untested) + len(self.means)


def site_name(option: str, value: object) -> str:
    """Return ``value`` as a site's name, or raise."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise SupportError(f"{option} must be text, got {value!r}")
    name = str(value).strip()
    if not 0 < len(name) <= LONGEST_NAME:
        raise SupportError(f"{option} must have 1 to {LONGEST_NAME} characters")
    return name


def misfits(replies: Mapping[str, Reply]) -> dict[str, str]:
    """The replies that cannot be counted beside the others, by key, with the reasons."""
    reasons: dict[str, str] = {}
    for find in (_shared_names, _copies, _odd_wording):
        reasons |= find({key: reply for key, reply in replies.items() if key not in reasons})
    return reasons


def _shared_names(replies: Mapping[str, Reply]) -> dict[str, str]:
    """Sites of one name share their random draws. Only if their votes are equal does one count."""
    bearers: dict[str, list[str]] = {}
    for key, reply in replies.items():
        if reply.site is not None:
            bearers.setdefault(bare_name(str(reply.site)), []).append(key)
    reasons: dict[str, str] = {}
    for name, (first, *others) in bearers.items():
        shared = f"{listing([first, *others])} share the name '{printable(name, 60)}'"
        said_anything = replies[first].payload or replies[first].error
        if said_anything and all(replies[key] == replies[first] for key in others):
            reasons |= dict.fromkeys(others, f"{shared} and the same vote, which counts once")
        elif others:
            reasons |= dict.fromkeys([first, *others], f"{shared}; give each site its own")
    return reasons


def _copies(replies: Mapping[str, Reply]) -> dict[str, str]:
    """Of sites with one table, the first by name counts."""
    names = {
        key: reply.site if isinstance(reply.site, str) else key for key, reply in replies.items()
    }
    originals: dict[str, str] = {}
    reasons = {}
    for key in sorted(replies, key=names.__getitem__):
        digest = replies[key].fingerprint
        if digest in originals:
            reasons[key] = f"{COPY} {listing([originals[digest]])}, which counts once"
        elif digest:
            originals[digest] = names[key]
    return reasons


def _odd_wording(replies: Mapping[str, Reply]) -> dict[str, str]:
    """Where a target's two words differ between sites, 1 may not mean the same at each."""
    times = Counter(reply.coding for reply in replies.values())
    usual = min(times, key=lambda coding: (-times[coding], coding), default="")
    odd = {key: reply.coding for key, reply in replies.items() if reply.coding != usual}
    words = usual.removeprefix(REVERSED)
    return {
        key: _REVERSAL if coding.removeprefix(REVERSED) == words else WORDING
        for key, coding in odd.items()
    }
