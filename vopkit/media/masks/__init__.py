"""Mask images: those that users give, and the label maps that vopkit writes."""
