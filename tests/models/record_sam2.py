"""Record what SAM 2.1 as published makes of generated pictures, for test_sam2.py.

In an environment with `torch` and `transformers`, which vopkit does not need, run from the project's root:

    python -m tests.models.record_sam2
"""

import json
from pathlib import Path

import numpy as np

SIDE = 448
RECORDED = Path(__file__).parents[1] / "data" / "sam2-recorded.json"
BOX = (100, 130, 300, 290)  # left, top, right, bottom
CLICK = (190, 200)


def picture(shift):
    """A striped ellipse on waves, as RGB; and its mask."""
    y, x = np.mgrid[:SIDE, :SIDE]
    mask = ((x - 200 - shift) / 100) ** 2 + ((y - 210) / 80) ** 2 <= 1
    waves = np.dstack([60 + 30 * np.sin(x / 17 + y / 40), 110 + 40 * np.sin(y / 23), 90 + 30 * np.cos((x - y) / 11)])
    stripes = np.dstack([220 + 0 * x, 140 + 30 * np.sin((x - shift) / 5), 60 + 20 * np.sin(y / 7)])
    return np.where(mask[..., None], stripes, waves).astype(np.uint8), mask


def sampled(grid):
    """A few values, spread evenly over a (..., rows, columns) array."""
    values = np.asarray(grid, float).ravel()
    return values[(np.arange(96) * 0.618034 % 1 * values.size).astype(int)].round(4).tolist()


def record():
    import torch
    from transformers import Sam2VideoConfig, Sam2VideoInferenceSession, Sam2VideoModel

    name = "facebook/sam2.1-hiera-tiny"
    config = Sam2VideoConfig.from_pretrained(name)
    config.image_size = config.prompt_encoder_config.image_size = SIDE
    config.memory_attention_rope_feat_sizes = [SIDE // 16] * 2
    config.vision_config.backbone_feature_sizes = [[SIDE // stride] * 2 for stride in (4, 8, 16)]
    model = Sam2VideoModel.from_pretrained(name, config=config).eval()
    model.mask_decoder.dynamic_multimask_via_stability = False
    seen = {}
    for part in ("mask_decoder", "memory_attention", "memory_encoder"):
        getattr(model, part).register_forward_hook(lambda _, __, output, part=part: seen.update({part: output}))

    # In a video of under 16 frames, the pointers' ages would be scaled to its length.
    pictures = np.stack([picture(12 * frame)[0] for frame in range(16)]) / 255
    video = torch.tensor((pictures - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)).permute(0, 3, 1, 2).float()

    def start(points=None, labels=None):
        session = Sam2VideoInferenceSession(video, SIDE, SIDE, dtype=torch.float32)
        number = session.obj_id_to_idx(1)
        if points:
            prompt = {"point_coords": torch.tensor([[points]]).float(), "point_labels": torch.tensor([[labels]])}
            session.add_point_inputs(number, 0, prompt)
        else:
            session.add_mask_inputs(number, 0, torch.tensor(picture(0)[1]).float()[None, None])
        session.obj_with_new_inputs = [1]
        model(session, frame_idx=0)
        return session

    def answer():
        logits, predicted_iou, _, object_score = seen["mask_decoder"]
        return {"logits": sampled(logits), "iou": predicted_iou.ravel().tolist(), "score": object_score.item()}

    with torch.inference_mode():
        levels = model.get_image_embeddings(video[:1])
        values = {"finest": sampled(levels[0]), "fine": sampled(levels[1]), "embedding": sampled(levels[2])}
        start([BOX[:2], BOX[2:]], [2, 3])
        values["box"] = answer()
        start([CLICK], [1])
        values["click"] = answer()
        session = start()
        values["memory"] = sampled(seen["memory_encoder"][0])
        for frame in (1, 2):
            model(session, frame_idx=frame)
            values[f"frame {frame}"] = answer()
    RECORDED.write_text(json.dumps(values) + "\n")


if __name__ == "__main__":
    record()
