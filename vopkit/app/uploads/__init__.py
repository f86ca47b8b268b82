"""Receiving files: request bodies, resumable uploads, and the first probe of an uploaded video."""
