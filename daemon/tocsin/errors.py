"""Errors that end a command with one line instead of a traceback."""


class TocsinError(Exception):
    """Something went wrong that is not the user's doing: exit status 1."""


class UsageError(TocsinError, ValueError):
    """A wrong call, site file or input: exit status 2. The message says how to mend it."""
