"""Shapes as smooth chain codes, predicted by global and then local motion (Oh, Kim and Lee)."""

from vopkit.codecs.contour.coder import GroupEncoder, decode_group
from vopkit.codecs.contour.smoothing import majority_filter

__all__ = ["GroupEncoder", "decode_group", "majority_filter"]
