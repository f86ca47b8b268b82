"""Motion between frames, from the vectors of the stream or estimated where it has none."""
