"""SAM 2.1 on a small moving crop of few frames, with motion to fill in the rest: the trackers balanced and best."""
