"""A package's manifest, and reading a finished package."""
