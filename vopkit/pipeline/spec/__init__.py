"""The job specification: its schema, building one from options, and checking it against a video."""
