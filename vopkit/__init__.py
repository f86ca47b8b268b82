"""Cut objects out of MPEG-1/2 video on an ordinary CPU. What `__all__` names is public; the rest is internal."""

import importlib
from typing import TYPE_CHECKING, Any

from vopkit.errors import InputError, NeedsInputError, VopkitError

if TYPE_CHECKING:
    from vopkit.client.blocking import Client
    from vopkit.pipeline.package.reader import Package, open_package
    from vopkit.pipeline.probing import probe
    from vopkit.pipeline.transcode import transcode

__version__ = "0.1.0"
__all__ = ["Client", "InputError", "NeedsInputError", "Package", "VopkitError", "open_package", "probe", "transcode"]

# Imported on first use, so that the command line starts without FFmpeg and Numba.
_LAZY = {
    "Client": "client.blocking",
    "Package": "pipeline.package.reader",
    "open_package": "pipeline.package.reader",
    "probe": "pipeline.probing",
    "transcode": "pipeline.transcode",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'vopkit' has no attribute {name!r}")
    return getattr(importlib.import_module(f"vopkit.{_LAZY[name]}"), name)
