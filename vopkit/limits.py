"""How large an input may be. Each limit is a `VOPKIT_*` variable."""

from typing import Any

from pydantic import Field, PositiveInt, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from vopkit.errors import InputError, LimitError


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


def _check_count(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise LimitError(f"{count:,} {things} are past the limit of {limit:,} (VOPKIT_MAX_{things.upper()})")
