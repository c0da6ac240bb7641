"""The one kind of failure that earns a test another try."""


class MissedDeadline(AssertionError):
    """Something came too late, as a stall of the whole machine could cause."""


def on_time(condition, what):
    """Assert a deadline. Call it after the assertions that no stall could excuse."""
    if not condition:
        raise MissedDeadline(what)
