"""The exceptions this package raises."""


class SupportError(ValueError):
    """The options, the data or the replies do not allow a result."""


class DataError(SupportError):
    """A site's data cannot be used.

    The message is for whoever holds the data. ``public`` is what a server may be told: it
    never holds a cell value.
    """

    def __init__(self, message: str, *, public: str | None = None) -> None:
        super().__init__(message)
        self.public = message if public is None else public


class SittingOutError(DataError):
    """A site's rows are sound, but cannot answer this question."""


class ProtocolError(SupportError):
    """A request or a reply is malformed."""


class QuorumError(SupportError):
    """Too few sites gave a valid reply."""


class SimulationError(RuntimeError):
    """Flower's Ray simulation is not installed, could not start or did not finish."""
