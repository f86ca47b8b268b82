"""The lossless shape codec: pixels coded by context mixing, in the order in which a walk round the outlines meets them.

docs/formats/lossless.md specifies the payload.
"""

from vopkit.codecs.lossless.coder import LosslessEncoder, decode_group

new_encoder = LosslessEncoder  # the name that `ShapeCodec` asks for

__all__ = ["LosslessEncoder", "decode_group", "new_encoder"]
