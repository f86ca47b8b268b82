"""MPEG-4 Visual (ISO/IEC 14496-2, version 1): video objects of arbitrary shape, and rectangular layers."""

from vopkit.codecs.mpeg4.decoder import LayerDecoder, Vop, is_mpeg4
from vopkit.codecs.mpeg4.encoder import LayerEncoder
from vopkit.codecs.mpeg4.layer import Layer, Planes

__all__ = ["Layer", "LayerDecoder", "LayerEncoder", "Planes", "Vop", "is_mpeg4"]
