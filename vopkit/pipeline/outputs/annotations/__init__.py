"""The outputs that annotation and training tools read."""
