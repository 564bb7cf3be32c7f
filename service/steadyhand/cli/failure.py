"""How a command reports a run that failed."""


class Failure(Exception):
    """The input was sound but the run failed: the message goes to standard error, and the exit status is 1."""
