"""Small files that stand in for the models' weights."""

import hashlib
import os
from dataclasses import replace

from vopkit.models import registry

CONTENT, OLD_CONTENT = b"weights" * 1000, b"earlier" * 500
SMALL = replace(registry.SAM2, sha256=hashlib.sha256(CONTENT).hexdigest(), size_bytes=len(CONTENT))
SMALL_DINOV2 = replace(registry.DINOV2, sha256=hashlib.sha256(OLD_CONTENT).hexdigest(), size_bytes=len(OLD_CONTENT))


def small_models(folder):
    """Environment variables under which every Python process takes the small files for the models."""
    (folder / "sitecustomize.py").write_text(
        "from vopkit.models import registry\n"
        f"registry.SAM2, registry.DINOV2 = registry.{SMALL!r}, registry.{SMALL_DINOV2!r}\n"
    )
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}


def fill_as_released(folder):
    """Leave in `folder` what the first release's `fetch-model` did."""
    folder.mkdir(parents=True)
    (folder / "model.safetensors").write_bytes(OLD_CONTENT)
    return folder / "model.safetensors"
