"""Reading video with its motion vectors; reading and writing masks."""
