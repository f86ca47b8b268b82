"""Defining objects and following them from frame to frame."""
