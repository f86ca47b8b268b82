"""The exceptions that vopkit raises on purpose. Their messages are written for users."""

_MOST_QUOTED = 64


class VopkitError(Exception):
    """Something went wrong, and the message says what in one sentence, without a server's paths."""


class InputError(VopkitError, ValueError):
    """The user's file or settings cannot be used."""


class LimitError(InputError):
    """The input is past one of the configured limits."""


class ModelError(InputError):
    """The pretrained model cannot be had."""


class NeedsInputError(VopkitError):
    """A job with `"on_lost": "pause"` has stopped at `frame`, and asks for prompts for the ids in `objects`."""

    def __init__(self, frame: int, objects: list[int]) -> None:
        super().__init__(frame, objects)
        self.frame, self.objects = frame, objects

    def __str__(self) -> str:
        return (
            f"the job stopped at frame {self.frame}, unsure of object {' and '.join(map(str, self.objects))}; add a "
            'prompt on that frame (an empty mask if the object is gone) and run it again, or set on_lost to "continue"'
        )


def shortened(text: str, most: int = _MOST_QUOTED) -> str:
    """Cut a user's text to a length that suits a message."""
    return text if len(text) <= most else f"{text[:most]}..."


def quoted(value: object) -> str:
    """Show a user's value in a message: cut short, and with its control characters escaped."""
    return repr(shortened(value)) if isinstance(value, str) else shortened(repr(value))
