"""The first phase of a run: from prompts or discovery to a label map for every frame, in the mask store."""
