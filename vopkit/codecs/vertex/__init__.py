"""The vertex shape codec: the polygons that cost the fewest bits within an error bound (Suh, Kim and Kang, 2000)."""

from vopkit.codecs.vertex.coder import (
    PolygonWithHoles,
    VertexEncoder,
    decode_group,
    decode_rings,
    group_rings,
    object_polygons,
)

new_encoder = VertexEncoder  # the name that `ShapeCodec` asks for

__all__ = [
    "PolygonWithHoles",
    "VertexEncoder",
    "decode_group",
    "decode_rings",
    "group_rings",
    "new_encoder",
    "object_polygons",
]
