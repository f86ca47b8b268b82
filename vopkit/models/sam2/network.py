"""SAM 2's four parts, built from the published weights."""

import cv2
import numpy as np

from vopkit.models.graph import Weights
from vopkit.models.sam2.decoder import MaskDecoder
from vopkit.models.sam2.image_encoder import ImageEncoder, ImageFeatures
from vopkit.models.sam2.memory import MemoryAttention, MemoryEncoder
from vopkit.models.sam2.tiles import LOGIT


class Sam2:
    """The SAM 2 network. It is thread-safe, and must be made after a fork, not before.

    The decoder is small and decides the outline, so it alone is never quantised.
    """

    def __init__(self, weights: Weights, threads: int, *, quantised: bool = True) -> None:
        self.encode_image = ImageEncoder(weights, threads, quantised=quantised)
        self.attend_to_memory = MemoryAttention(weights, threads, quantised=quantised)
        self.decode = MaskDecoder(weights, threads)
        self.encode_memory = MemoryEncoder(weights, threads, quantised=quantised)
        self._downsampling = weights["mask_downsample.weight"][0, 0], weights["mask_downsample.bias"]
        self._no_object_pointer = weights["no_object_pointer"][0]

    def pointer_to(self, encoding: ImageFeatures, mask: np.ndarray) -> np.ndarray:
        """Compute the object pointer for a given mask, which has the picture's size and runs from 0 to 1."""
        kernel, bias = self._downsampling
        prompt = cv2.filter2D(mask.astype(np.float32), -1, kernel, anchor=(0, 0))[::LOGIT, ::LOGIT] + bias
        decoded = self.decode(encoding, encoding.tokens, mask=prompt)
        return decoded.pointers[0] if decoded.object_score > 0 else self._no_object_pointer
