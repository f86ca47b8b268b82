"""Coders of shapes and video objects. They work on arrays and bytes."""
