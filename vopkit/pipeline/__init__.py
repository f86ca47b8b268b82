"""One run from a video and a job specification to a package."""
