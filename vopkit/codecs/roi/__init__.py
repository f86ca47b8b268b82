"""Progressive stills that send a region first, after Choi, Kang, Tanaka and Ko. See docs/formats/vkr.md."""

from vopkit.codecs.roi.header import HEADER_BYTES, MAGIC, Header
from vopkit.codecs.roi.still import decode_still, encode_still

__all__ = ["HEADER_BYTES", "MAGIC", "Header", "decode_still", "encode_still"]
