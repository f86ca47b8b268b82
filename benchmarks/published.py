"""The peer: SAM 2.1 as published, on whole frames at 1024x1024, in PyTorch. It needs `torch` and `transformers`."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from vopkit.media.frame import Frame
from vopkit.models.registry import SAM2
from vopkit.tracking.picture import View, YuvPicture
from vopkit.tracking.protocol import Example, Tracked

_SIDE = 1024
_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


@cache
def _model() -> Any:
    try:
        from transformers import Sam2VideoModel
    except ImportError as error:
        raise SystemExit("the peer `published` needs: pip install torch transformers") from error
    return Sam2VideoModel.from_pretrained(SAM2.repository, revision=SAM2.revision).eval()


class PublishedSam2:
    identity = "published"

    def follow(
        self, start: Frame, labels: np.ndarray, frames: Iterator[Frame], examples: Sequence[Example]
    ) -> Iterator[Tracked]:
        model = _model()
        import torch
        from torch.nn.functional import interpolate
        from transformers import Sam2VideoInferenceSession

        def step(frame: Frame) -> Any:
            picture = YuvPicture(frame)
            rgb = torch.tensor((picture.sample_rgb(View.exact(picture.whole)) / 255 - _MEAN) / _DEVIATION).float()
            with torch.inference_mode():
                return model(session, frame=resized(rgb.permute(2, 0, 1)[None], (_SIDE, _SIDE))[0]).pred_masks

        def resized(images: Any, size: tuple[int, ...]) -> Any:
            return interpolate(images, size, mode="bilinear", antialias=True)

        ids = np.unique(labels[labels > 0]).tolist()
        session = Sam2VideoInferenceSession(None, *labels.shape, dtype=torch.float32)
        for object_id in ids:
            mask = resized(torch.tensor(labels == object_id).float()[None, None], (_SIDE, _SIDE))
            session.add_mask_inputs(session.obj_id_to_idx(object_id), 0, (mask >= 0.5).float())
        session.obj_with_new_inputs = list(ids)
        step(start)
        for frame in frames:
            logits = resized(step(frame), labels.shape)[:, 0].numpy()
            found = np.array(ids, np.uint8)[logits.argmax(axis=0)] * (logits.max(axis=0) > 0)
            yield Tracked(frame.index, found, {}, [])
