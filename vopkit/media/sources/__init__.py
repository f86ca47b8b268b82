"""Where a video's bytes come from: a file, a DVD title in parts, or a sequence of pictures."""
