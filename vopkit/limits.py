"""How large an input may be. The constants are fixed, and each field of `Limits` is a `VOPKIT_*` variable."""

from typing import Any

from pydantic import Field, PositiveInt, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from vopkit.errors import InputError, LimitError

MOST_CORNERS = 100_000  # of one polygon
MOST_CLICKS = 1000  # points that one prompt includes, and as many that it excludes
MOST_POINTS = 500_000  # corners and points of all a job's prompts
MOST_PREVIEW_OUTLINE = 50_000_000  # pixels of a polygon's edges, within the frame
MOST_LABEL_CHARACTERS = 200
MOST_TEXT_CHARACTERS = 4096  # of any other value but a mask
MOST_DIGITS = 200
MOST_KEYS = 1000  # of one JSON object
MOST_OTHER_VALUES = 100_000  # keys and values of a specification, apart from its corners and points
MOST_ESCAPES = 2_000_000  # some writers escape the slashes, plus signs and line breaks of base64
MOST_NON_ASCII_BYTES = 2**20
MOST_TINY_CHUNKS, CHUNK_BYTES = 5000, 128  # of a chunked body, and the size below which a chunk is tiny
MOST_FORM_FIELDS = 1000
MOST_FORM_HEADER_BYTES = 2**18  # of all its fields; they are parsed in Python


class Limits(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="VOPKIT_", env_ignore_empty=True)

    max_frame_width: PositiveInt = 4096
    max_frame_height: PositiveInt = 2304
    max_frames: PositiveInt = 500_000
    max_objects: int = Field(255, ge=1, le=255)
    max_prompts: PositiveInt = 1000

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            mistake = error.errors()[0]
            variable = f"VOPKIT_{mistake['loc'][0]}".upper()
            raise InputError(f"{variable} cannot be used: {mistake['msg'].lower()}") from None

    def check_frame_size(self, width: int, height: int) -> None:
        """A portrait frame is allowed if it would fit when turned."""
        most_wide, most_high = self.max_frame_width, self.max_frame_height
        if (width > most_wide or height > most_high) and (height > most_wide or width > most_high):
            raise LimitError(
                f"the frame size {width}x{height} is past the limit of {most_wide}x{most_high} "
                "(VOPKIT_MAX_FRAME_WIDTH, VOPKIT_MAX_FRAME_HEIGHT)"
            )

    def check_frame_count(self, frames: int) -> None:
        _check_count(frames, self.max_frames, "frames")

    def check_object_count(self, objects: int) -> None:
        _check_count(objects, self.max_objects, "objects")

    def check_prompt_count(self, prompts: int) -> None:
        _check_count(prompts, self.max_prompts, "prompts")


def check_point_count(points: int) -> None:
    if points > MOST_POINTS:
        raise LimitError(f"{points:,} corners and points are past the limit of {MOST_POINTS:,} for one job")


def _check_count(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise LimitError(f"{count:,} {things} are past the limit of {limit:,} (VOPKIT_MAX_{things.upper()})")
