"""The codecs of shapes, video objects and stills. They work on arrays and bytes."""

# The codecs of `.vks`, each a package here, with its number in files: never reuse one. Naming them loads none.
SHAPE_CODECS = {"vertex": 1, "contour": 2, "lossless": 3}
