"""The account of a selection's rounds: who answered validly, who failed, and the bytes."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

from flwr_support.base.wording import listing, printable
from flwr_support.errors import ProtocolError
from flwr_support.protocol.legacy.requests import knows_sitting_out
from flwr_support.protocol.other_units import Spreads, compare, spreads_in
from flwr_support.protocol.replies import NO_REPLY, Reply
from flwr_support.protocol.requests import EffectsRequest, Request, VoteRequest
from flwr_support.protocol.roster import Roster
from flwr_support.protocol.seals import ANOTHER_TABLE
from flwr_support.rules.rule import Payload
from flwr_support.stats.bits import check_packed
from flwr_support.stats.models.sums import Sums
from flwr_support.stats.spreads import OddSpread

Replies = Iterable[tuple[str, Reply]]
"""Each with the transport's key of its site."""

_LONGEST_REASON = 300
"""Characters of a site's own words that a note quotes."""


class Answer(NamedTuple):
    """A valid reply."""

    key: str
    reply: Reply
    content: Any
    """What the request read from its payload."""


class Ledger:
    def __init__(self, roster: Roster) -> None:
        self.roster = roster
        """Of the open round. A stage may put another in its place."""
        self.rounds = 0
        self.bytes_sent = 0
        """By the sites."""
        self.bytes_received = 0
        self.notes: list[str] = []
        self.sat_out: dict[str, int] = {}
        """The slots of the sites whose rows could not answer a question on their own."""
        self.missed: dict[str, Reply] = {}
        """What came from the sites that missed the last round, but are still asked."""
        self.voters: list[str] = []
        """The sites that were counted in the first vote."""
        self.payloads: dict[str, Payload] = {}
        """Theirs in that vote, by the sites' names, for a stage that counts some of them again."""
        self.odd_spreads: dict[tuple[str | None, bool], OddSpread] = {}
        """By feature and direction, what the sums of any round have shown of other units."""
        self.coding = ""
        """The wording of the target that they share."""
        self.reserved: dict[str, int] = {}
        """The slots of the sites that are for validation only."""
        self._seals: dict[str, str] = {}
        """The first that each site sent."""

    def reopen(self, *, unfit: Iterable[str]) -> None:
        """From the next round on, also ask those that sat out; see ``Roster.reopened``."""
        self.roster = self.roster.reopened(self.sat_out, unfit)

    def reserve(self, names: Collection[str]) -> None:
        """Keep these sites for validation only, as if they had not been invited to the rest."""
        roster = self.roster
        for key, slot in (roster.slots | self.sat_out).items():
            if roster.label(key) in names:
                self.reserved[key] = slot
                if self.sat_out.pop(key, None) is not None:
                    roster.sitting_out = max(roster.sitting_out - 1, 0)
                roster.excuse(key)

    def branch(self) -> "Ledger":
        """For rounds that run beside these, with the sites that sat out or were reserved too."""
        ledger = Ledger(self.roster.reopened(self.sat_out | self.reserved, ()))
        ledger.coding = self.coding
        ledger.odd_spreads = self.odd_spreads
        ledger._seals = self._seals
        return ledger

    def close_round(
        self, request: Request, replies: Replies, read: Callable[[Any], Any] | None = None
    ) -> Iterator[Answer]:
        """Yield each valid reply as it arrives, and set aside every other site that was asked.

        ``read`` stands in for the request's own check of a payload.
        """
        self.rounds += 1
        self.missed = {}
        self.bytes_received += request.size * len(self.roster.slots)
        waiting = set(self.roster.slots)
        spreads: dict[str, Spreads] = {}
        withheld: dict[str, str] = {}
        for key, reply in replies:
            if key not in waiting:
                continue
            waiting.remove(key)
            self.roster.learn(key, reply)
            try:
                _check(request, reply)
                if reply.seal and self._seals.setdefault(key, reply.seal) != reply.seal:
                    raise ProtocolError(ANOTHER_TABLE)
                content = (read or request.read)(reply.payload)
            except ProtocolError as error:
                self.fail(request, key, replace(reply, error=str(error)))
            else:
                self.bytes_sent += reply.size
                told = spreads_in(request, content)
                if told is not None:
                    spreads[self.roster.label(key)] = told
                if isinstance(content, Sums) and content.withheld.any():
                    withheld[self.roster.label(key)] = _withheld_features(request, content)
                yield Answer(key, reply, content)
        self._note_withheld(withheld)
        for odd in compare(request, spreads):
            self.odd_spreads.setdefault((odd.feature, odd.factor > 1), odd)
        for key in [key for key in self.roster.slots if key in waiting]:
            self.fail(request, key, Reply(error=NO_REPLY))

    def _note_withheld(self, by_site: dict[str, str]) -> None:
        """One note for all the sites that withheld the same features."""
        for features in sorted(set(by_site.values())):
            sites = listing(sorted(site for site in by_site if by_site[site] == features))
            note = (
                f"Sums on {features} were withheld by {sites}, since too few people stood behind "
                "them. The model is not adjusted for those there, which can bias it."
            )
            if note not in self.notes:
                self.notes.append(note)

    def fail(self, request: Request, key: str, reply: Reply) -> None:
        """Ask a site no more, unless it only misses one of refine's votes."""
        sits_out = reply.sits_out and knows_sitting_out(request.version)
        if isinstance(request, VoteRequest) and request.given and (sits_out or request.given_only):
            self.missed[key] = replace(reply, error=printable(str(reply.error), _LONGEST_REASON))
            return
        if sits_out:
            self.roster.sitting_out += 1
        if reply.sits_out:
            self.sat_out[key] = self.roster.slots[key]
        opening = (
            request.layout.opening if isinstance(request, EffectsRequest) else self.rounds == 1
        )
        when = "" if opening else f"in round {self.rounds}, "
        self.roster.set_aside(key, f"{when}{reply.error}")


def _withheld_features(request: Request, sums: Sums) -> str:
    columns = compress(request.columns, sums.withheld)
    return listing(request.features.labels[j] for j in columns)


def _check(request: Request, reply: Reply) -> None:
    if reply.error is not None:
        raise ProtocolError(reply.error)
    if reply.tag not in (None, request.tag):
        raise ProtocolError("it answered another request or feature list")
    if isinstance(request, VoteRequest) and request.sends_means:
        request.read_means(reply.means)
    if reply.untested:
        check_packed(reply.untested, request.features.count)
