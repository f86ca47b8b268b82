"""Read a finished package, as a folder or a zip."""

import operator
import os
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from vopkit.errors import InputError
from vopkit.media.masks.reading import decode_label_map
from vopkit.media.source import SourceInfo
from vopkit.pipeline.package import manifest
from vopkit.pipeline.package.files import PackageFiles

_MOST_DECODERS = 16  # that wait for their next frame; each holds a few pictures
_SHAPES_REACH, _VIDEO_REACH = 125, 25  # frames ahead, up to which decoding on costs less than seeking


class Package:
    """A finished package: its manifest, its masks and its cut-outs.

    Iterating over it gives the label map of each of its `frames`, and `len` is their number. Reading frames in rising
    order decodes each once. It keeps none of its files open, and may be pickled and shared between threads.

    Args:
        path: The package's folder or zip file, as for `open_package`.

    Attributes:
        path: The zip file, or the folder that holds the manifest.
        manifest: The content of its manifest.json.

    Example:
        >>> package = Package("package")
        >>> len(package), np.stack(list(package)).shape
        (5, (5, 360, 640))
    """

    path: Path
    manifest: dict[str, Any]

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._files = PackageFiles(Path(path))
        self._decoders = _Decoders()
        self.path = self._files.path
        self.manifest = manifest.read_manifest(self._files.read(manifest.FILE_NAME), self.path.name)

    def __repr__(self) -> str:
        return f"Package({str(self.path)!r})"

    def __len__(self) -> int:
        return len(self.frames)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (labels for _, labels in self.label_maps())

    @property
    def frames(self) -> range:
        """The numbers of the frames that the package covers."""
        return range(self.manifest["settings"]["start"], self.manifest["settings"]["end"])

    def label_maps(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each frame's number and its label map, as `alpha` gives it, in order.

        Example:
            >>> for frame, labels in open_package("package").label_maps():
            ...     if frame < 2:
            ...         print(frame, np.unique(labels))
            0 [0 1]
            1 [0 1]
        """
        decoders = _Decoders()  # its own, so that other reads in the caller's loop cost it nothing
        return ((frame, self._label_map(frame, decoders)) for frame in self.frames)

    def alpha(self, frame: int) -> np.ndarray:
        """Read one frame's label map, from the output `alpha` or else from `shapes`.

        Args:
            frame: One of `frames`.

        Returns:
            A (height, width) uint8 array with each pixel's object id, or 0.

        Example:
            >>> int(open_package("package").alpha(0)[200, 140])
            1
        """
        return self._label_map(self._checked(frame), self._decoders)

    def cutout(self, frame: int, object: int, video: str | os.PathLike[str] | None = None) -> np.ndarray:
        """Read one object in one frame, with transparency around it.

        It comes from the first of these that is at hand: the output `png`, `video` with the package's masks, and the
        outputs `prores`, `webm` and `mpeg4`. With the option `matte` those three come before `video`, since they hold
        clean edge colours.

        Args:
            frame: One of `frames`.
            object: The object's id.
            video: The video that the package was made from. It stays open for the next call.

        Returns:
            A (height, width, 4) uint8 array of red, green, blue and straight alpha, of the frame's size. It is all 0
            where the object is not.

        Raises:
            InputError: If the package holds no pictures and `video` is not given.

        Example:
            >>> cutout = open_package("package").cutout(0, 1, video="sample.mpg")
            >>> cutout.shape, int(cutout[200, 140, 3]), cutout[0, 0].tolist()
            ((360, 640, 4), 255, [0, 0, 0, 0])
        """
        from vopkit.pipeline.package import cutouts  # loads FFmpeg

        frame, settings = self._checked(frame), self.manifest["settings"]
        ids = [item["id"] for item in self.manifest["objects"]]
        if object not in ids:
            raise InputError(f"there is no object {object!r}; the package holds {', '.join(map(str, ids)) or 'none'}")
        object_id, outputs = int(object), settings["outputs"]
        if "png" in outputs:
            return cutouts.read_still(self._files, f"objects/{object_id}/{frame:06d}.png", "RGBA")
        coded = next((name for name in ("prores", "webm", "mpeg4") if name in outputs), None)
        has_masks = {"alpha", "shapes", "mattes"} & {*outputs}
        if coded and (video is None or settings.get("matte") or not has_masks):
            info = SourceInfo.model_validate(self.manifest["source"])
            decode = partial(cutouts.decode_object, self._files, coded, object_id, info)
            return self._decoders.read(object_id, decode, frame - self.frames.start, len(self))
        if video is None:
            raise InputError(
                "the package holds no cut-outs; pass the video that it was made from as video=, "
                "or make it with one of the outputs png, prores, webm and mpeg4"
            )
        alpha, path = self._final_alpha(frame, object_id), Path(video).absolute()
        if path not in self._decoders.videos:
            self._decoders.videos = {path: cutouts.open_video(path, self.manifest)}
        pictures = partial(cutouts.decode_pictures, self._decoders.videos[path])
        return cutouts.with_alpha(self._decoders.read(path, pictures, frame, _VIDEO_REACH), alpha)

    def _checked(self, frame: int) -> int:
        frame = operator.index(frame)
        if frame not in self.frames:
            raise InputError(f"the package covers frames {self.frames[0]} to {self.frames[-1]}, not frame {frame}")
        return frame

    def _label_map(self, frame: int, decoders: "_Decoders") -> np.ndarray:
        outputs = self.manifest["settings"]["outputs"]
        if "alpha" in outputs:
            return decode_label_map(self._files.read(f"alpha/{frame:06d}.png"))
        if "shapes" in outputs:
            return decoders.read("shapes", self._decode_shapes, frame, _SHAPES_REACH)
        raise InputError("the package was made without the outputs alpha and shapes")

    def _decode_shapes(self, first: int) -> Iterator[np.ndarray]:
        from vopkit.codecs.vks import ShapeReader  # loads Numba

        with self._files.open("shapes.vks") as file:
            yield from ShapeReader(file).label_maps(first)

    def _final_alpha(self, frame: int, object_id: int) -> np.ndarray:
        from vopkit.pipeline.outputs.edges import mask_alpha
        from vopkit.pipeline.package.cutouts import read_still

        settings = self.manifest["settings"]
        if "mattes" in settings["outputs"]:
            return read_still(self._files, f"mattes/{object_id}/{frame:06d}.png", "L")
        if settings.get("matte"):
            warnings.warn("the package holds no soft mattes, so the cut-out has the mask's hard edge", stacklevel=3)
        return mask_alpha(self.alpha(frame) == object_id, settings.get("grow", 0), settings.get("feather", 0))


class _Decoders:
    """Decoders that wait where they last stopped, so that reading frames one by one decodes each once."""

    def __init__(self) -> None:
        self.videos: dict[Path, Any] = {}
        self._waiting: dict[Hashable, tuple[Iterator[np.ndarray], int, np.ndarray]] = {}  # with its latest frame
        self._lock, self._process = threading.Lock(), os.getpid()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Decoders, ()

    def read(self, key: Hashable, decode: Callable[[int], Iterator[np.ndarray]], place: int, reach: int) -> np.ndarray:
        """Return the frame at `place`. Unless a decoder waits at most `reach` before it, `decode` starts one there."""
        if self._process != os.getpid():  # a fork has none of its parent's threads, and shares its position in a video
            self._inherited = self._waiting  # closing them would wait for those threads
            self._waiting, self._lock, self._process = {}, threading.Lock(), os.getpid()
        with self._lock:
            waiting = self._waiting.pop(key, None)
        if waiting and 0 <= place - waiting[1] <= reach:
            decoder, latest, array = waiting
            found = next(islice(decoder, place - latest - 1, None), None) if place > latest else array
        else:
            found = next(decoder := decode(place), None)
        if found is None:
            raise InputError("the package is damaged: one of its files has too few frames")
        with self._lock:
            self._waiting[key] = decoder, place, found
            if len(self._waiting) > _MOST_DECODERS:
                del self._waiting[next(iter(self._waiting))]
        return found.copy()


def open_package(path: str | os.PathLike[str]) -> Package:
    """Open a package.

    Args:
        path: The folder that `transcode` wrote, or the zip that the service gave. Either may hold the package in a
            folder of its own, as unpacking or zipping it again often leaves it.

    Raises:
        InputError: If it is missing, damaged, or no package.

    Example:
        >>> package = open_package("package")
        >>> [item["id"] for item in package.manifest["objects"]], package.alpha(0).shape
        ([1], (360, 640))
    """
    return Package(path)
