"""The server's half of the protocol: replies in, the next request or the result out."""

from dataclasses import replace
from typing import cast

from flwr_support.base.wording import counted
from flwr_support.errors import ProtocolError, SupportError
from flwr_support.options import Options
from flwr_support.protocol.bundle import Bundle
from flwr_support.protocol.keys import VERSION
from flwr_support.protocol.ledger import Replies
from flwr_support.protocol.planning import Plan
from flwr_support.protocol.requests import Request, Round, VoteRequest
from flwr_support.protocol.roster import Roster
from flwr_support.protocol.stages.selecting import STAGES, Selecting
from flwr_support.protocol.stages.validate.stage import Validate
from flwr_support.result.findings import Findings
from flwr_support.stats.matrix import Ints


def most_rounds(options: Options) -> int:
    return 1 + sum(stage.most_rounds(options) for stage in STAGES) + Validate.most_rounds(options)


class Coordinator:
    """Runs one selection, and beside it any validation, whatever the transport.

    While ``request`` is not None, a transport takes it to the sites in ``roster.slots`` and passes
    what comes back to ``conclude``. A site that fails is not asked again.
    """

    def __init__(self, plan: Plan, roster: Roster, opening: VoteRequest | None = None) -> None:
        """By default, the opening vote is planned for the sites on the roster."""
        self._plan = plan
        self._opening = opening or plan.first_vote(len(roster.slots), roster.expected)
        self._selecting = Selecting(plan, roster, self._opening)
        self._validate: Validate | None = None
        self._rounds = 0
        self.request: Request | None = self._opening
        self._own: Request | None = self._opening
        """The selection's part of the open request."""
        self._beside: Bundle | None = None
        """The validation's part."""
        self._summed: tuple[int, ...] = ()

    @property
    def roster(self) -> Roster:
        roster = self._selecting.roster
        if self._validate is None or self._beside is None:
            return roster
        return (
            roster.reopened(self._validate.roster.slots, ()) if self._own else self._validate.roster
        )

    @property
    def notes(self) -> list[str]:
        """For the result. A transport may add its own."""
        return self._selecting.ledger.notes

    @property
    def selection(self) -> Findings | None:
        """The result so far; None until the first vote is counted."""
        findings = self._selecting.selection
        if findings is None:
            return None
        if self._validate is not None:
            findings = self._validate.amend(findings, finished=not (self._own or self._beside))
            findings = replace(findings, rounds=self._rounds)
        if self.request is None:
            return findings
        subject = self._selecting.subject if self._own else "The validation is"
        provisional = (
            f"{subject} unfinished after {counted(findings.rounds, 'round')}; "
            f"give the server {most_rounds(self._plan.options)} rounds."
        )
        return replace(findings, provisional=provisional)

    def conclude(self, replies: Replies) -> None:
        """End the open round. A bad reply is set aside.

        If the replies cannot be counted, no round is open afterwards. But one that is interrupted
        stays open, so that the result does not look complete.
        """
        if self.request is None:
            raise ProtocolError("no round is open")
        try:
            self._count(self.request, replies)
        except SupportError:
            self.request = None
            raise

    def _count(self, request: Request, replies: Replies) -> None:
        if not self._plan.options.validate:
            self._selecting.conclude(replies, cast(Round, request))
            self._own = self._selecting.request
            self.request = self._with_earlier(self._own)
            return

        heard = dict(replies)
        if self._validate is None:
            self._selecting.conclude(heard.items())
            self._validate = Validate(self._plan, self._selecting.ledger, self._opening, heard)
        elif self._beside is None:
            self._selecting.conclude(heard.items(), cast(Round, request))
        elif self._own is None:
            self._validate.conclude(cast(Bundle, request), heard)
        else:
            both = cast(Bundle, request)
            own = [(key, both.reply_to(self._own, reply)) for key, reply in heard.items()]
            beside = {key: both.reply_to(self._beside, reply) for key, reply in heard.items()}
            self._selecting.conclude(own)
            self._validate.conclude(self._beside, beside)
        self._rounds += 1
        self._open_next(self._validate)

    def conclude_masked(self, sums: Ints, replies: Replies) -> None:
        """End a vote whose sums came from secure aggregation. No round can follow it."""
        self.request = None
        self._selecting.conclude_masked(sums, replies)

    def _open_next(self, validate: Validate) -> None:
        selecting = self._selecting
        own = selecting.request
        beside = None
        # A site of an earlier release would refuse a bundle, and so drop out of the selection.
        if own is None or _is_current(selecting.roster):
            selected = selecting.selection if selecting.has_selected else None
            beside = validate.request(self._rounds + 1, selected, own)
        self._own = own
        self._beside = beside
        request = beside.replace(parts=(own, beside)) if own and beside else own or beside
        self.request = self._with_earlier(request)

    def _with_earlier(self, request: Request | None) -> Request | None:
        """Sites keep no state, so a request reminds them of the sums that they have sent."""
        if request is None or isinstance(request, VoteRequest):
            return request
        reminding = request.replace(earlier=self._summed)
        self._summed = reminding.summed_so_far
        is_needed = self._summed != request.summed_so_far
        is_understood = request.version == VERSION or _is_current(self.roster)
        return reminding if is_needed and is_understood else request


def _is_current(roster: Roster) -> bool:
    """Whether none of its sites runs an earlier release."""
    return min(roster.protocols.values(), default=VERSION) >= VERSION
