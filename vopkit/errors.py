"""The exceptions that vopkit raises on purpose. Their messages are written for users."""


class VopkitError(Exception):
    """Something went wrong, and the message says what in one sentence, without a server's paths."""


class InputError(VopkitError, ValueError):
    """The user's file or settings cannot be used."""


class LimitError(InputError):
    """The input is past one of the configured limits."""
