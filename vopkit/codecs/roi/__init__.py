"""Progressive stills that send a region of interest first, after Choi, Kang, Tanaka and Ko.

docs/formats/vkr.md specifies the file.
"""

from vopkit.codecs.roi.header import HEADER_BYTES, MAGIC, Header
from vopkit.codecs.roi.still import decode_still, encode_still

__all__ = ["HEADER_BYTES", "MAGIC", "Header", "decode_still", "encode_still"]
