"""The lossless shape codec: pixels coded by context mixing, in the order in which a walk round the outlines meets them.

docs/formats/lossless.md specifies the payload.
"""

from vopkit.codecs.lossless.coder import GroupEncoder, decode_group

__all__ = ["GroupEncoder", "decode_group"]
