"""The work of `vopkit encode` and `vopkit decode`: between image files and coded files."""
