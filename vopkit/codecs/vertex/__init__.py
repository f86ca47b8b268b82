"""Shapes as the polygons that cost the fewest bits within an error bound (Suh, Kim and Kang, 2000)."""

from vopkit.codecs.vertex.coder import GroupEncoder, Polygon, decode_group, decode_rings, group_rings, object_polygons

__all__ = ["GroupEncoder", "Polygon", "decode_group", "decode_rings", "group_rings", "object_polygons"]
