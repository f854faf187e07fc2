"""The exceptions. There is one class for each kind of error."""


class Error(Exception):
    """The base of all that this package raises."""

    kind: str
    """The kind's name, as the `pandora` command gives it in JSON."""


class ConflictError(Error):
    """Another transaction was in the way. A transactional function runs again, until the time-out."""

    kind = "conflict"


class ExistsError(Error):
    """The key or the name is taken."""

    kind = "exists"


class NoTableError(Error):
    """There is no such table, or it has been dropped."""

    kind = "no_table"


class TooLargeError(Error):
    """A key, a value or a transaction is beyond its limit."""

    kind = "too_large"


class FullError(Error):
    """There is no room for more data."""

    kind = "full"


class UnavailableError(Error):
    """The database cannot be reached. Nothing was committed."""

    kind = "unavailable"


class UnknownOutcomeError(Error):
    """The commit has taken effect whole or not at all, and nobody can say which."""

    kind = "unknown_outcome"


class CorruptError(Error):
    """Stored data is damaged."""

    kind = "corrupt"


class RolledBackError(Error):
    """The server or the cluster was replaced, and commits that were not synced may be lost."""

    kind = "rolled_back"


class ExpiredError(Error):
    """A snapshot or a claim has ended by itself."""

    kind = "expired"


class ClaimLostError(ExpiredError):
    """The lease has ended, and another consumer has had the message since."""


class TrimmedError(Error):
    """That position of the log has been trimmed."""

    kind = "trimmed"


class UsageError(Error):
    """The call cannot work as it was made."""

    kind = "usage"


class WrongTypeError(UsageError, TypeError):
    """The table has other types than those asked for."""


class EncodingError(UsageError, TypeError, ValueError):
    """A key or a value does not fit its table's type, or would not come back equal."""


# For the native module.
CLASSES: dict[str, type[Error]] = {
    **{cls.kind: cls for cls in Error.__subclasses__()},
    "claim_lost": ClaimLostError,
    "encoding": EncodingError,
    "wrong_type": WrongTypeError,
}

for _class in (Error, *CLASSES.values()):
    _class.__module__ = "pandora_db"
