"""Matting: from hard masks to soft alpha and clean foreground colours. It works on arrays, near the outlines only."""
