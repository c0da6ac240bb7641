"""The errors that users see. Each message gives the cause and the remedy."""


class AoiError(Exception):
    """The root of every error that aoi-testbed raises on purpose."""

    exit_code = 1


class InputError(AoiError, ValueError):
    """A file, flag or argument is wrong."""

    exit_code = 2


class RunError(AoiError):
    """The input was sound, but the run failed."""
