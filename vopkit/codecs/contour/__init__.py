"""The contour shape codec: smooth chain codes, predicted by global and then local motion (Oh, Kim and Lee)."""

from vopkit.codecs.contour.coder import ContourEncoder, decode_group
from vopkit.codecs.contour.smoothing import majority_filter

new_encoder = ContourEncoder  # the name that `ShapeCodec` asks for

__all__ = ["ContourEncoder", "decode_group", "majority_filter", "new_encoder"]
