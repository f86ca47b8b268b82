"""Cut objects out of MPEG-1/2 video on an ordinary CPU."""

__version__ = "0.1.0"
