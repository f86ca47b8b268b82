"""Train the matting network on the set that `dataset` made. It needs PyTorch, which vopkit itself does not.

python -m training.matting.train FILE.npy vopkit/matting/weights.safetensors
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import save_file
from torch.nn import functional

_LAYERS = {  # inputs, outputs, kernel side, stride
    "stem": (8, 16, 2, 2),
    "half": (16, 16, 3, 1),
    "to_quarter": (16, 32, 3, 2),
    "quarter": (32, 32, 3, 1),
    "to_eighth": (32, 48, 3, 2),
    "eighth1": (48, 48, 3, 1),
    "eighth2": (48, 48, 3, 1),
    "from_eighth": (48, 32, 1, 1),
    "quarter_up": (32, 32, 3, 1),
    "from_quarter": (32, 16, 1, 1),
    "half_up": (16, 16, 3, 1),
    "head": (16, 8, 1, 1),
}
_GATED = [1, 2, 3, 5]  # the features whose weights the network predicts for each pixel
_CROP, _BATCH = 80, 16


class Network(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        # The kernels are kept as matrices, which is what Muon orthogonalises.
        self.kernels = torch.nn.ParameterDict(
            {
                f"{name}_": torch.randn(outputs, inputs * side**2)
                * (0.02 if name == "head" else 1)
                / math.sqrt(inputs * side**2)
                for name, (inputs, outputs, side, _) in _LAYERS.items()
            }
        )
        self.biases = torch.nn.ParameterDict({f"{name}_": torch.zeros(layer[1]) for name, layer in _LAYERS.items()})

    def kernel(self, name: str) -> torch.Tensor:
        inputs, outputs, side, _ = _LAYERS[name]
        return self.kernels[f"{name}_"].view(outputs, side, side, inputs).permute(0, 3, 1, 2)

    def convolve(self, image: torch.Tensor, name: str) -> torch.Tensor:
        *_, side, stride = _LAYERS[name]
        return functional.conv2d(image, self.kernel(name), self.biases[f"{name}_"], stride, (side - 1) // 2)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        def residual(image: torch.Tensor, name: str) -> torch.Tensor:
            return image + self.convolve(image, name).relu()

        def doubled(image: torch.Tensor) -> torch.Tensor:
            return functional.interpolate(image, scale_factor=2, mode="nearest")

        half = residual(self.convolve(features, "stem"), "half")
        quarter = residual(self.convolve(half, "to_quarter").relu(), "quarter")
        eighth = residual(residual(self.convolve(quarter, "to_eighth").relu(), "eighth1"), "eighth2")
        quarter = residual(quarter + doubled(self.convolve(eighth, "from_eighth")), "quarter_up")
        half = residual(half + doubled(self.convolve(quarter, "from_quarter")), "half_up")
        head = self.convolve(half, "head")
        gated = (doubled(head[:, 4:]) * features[:, _GATED]).sum(1, keepdim=True)
        return 0.5 + functional.pixel_shuffle(head[:, :4], 2) + gated + 0.25 * features[:, :1]


class Muon(torch.optim.Optimizer):
    """Momentum, orthogonalised by Newton-Schulz steps (Jordan et al. 2024). PyTorch's own is slow on a CPU."""

    def __init__(self, matrices: list[torch.Tensor]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:
        rate = self.param_groups[0]["lr"]
        for matrix in self.param_groups[0]["params"]:
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix)).lerp_(matrix.grad, 0.05)
            update = matrix.grad.lerp(momentum, 0.95)
            update /= update.norm() + 1e-9
            for _ in range(5):
                gram = update @ update.T
                update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
            matrix.mul_(1 - 0.02 * rate).sub_(0.2 * rate * max(matrix.shape) ** 0.5 * update)


def batch(samples: np.ndarray, random: np.random.Generator) -> torch.Tensor:
    """Crops around points of the outlines, turned and mirrored, and with their chroma turned too."""
    crops = []
    for sample in (samples[n] for n in random.integers(len(samples), size=_BATCH)):
        mask, turn = sample[0, ::4, ::4], random.integers(16)
        points = 4 * np.argwhere((mask[1:, 1:] != mask[:-1, 1:]) | (mask[1:, 1:] != mask[1:, :-1]))
        centre = (random.choice(points) if len(points) else 0) + random.integers(-24, 25, 2)
        top, left = np.clip(centre - _CROP // 2, 0, sample.shape[1] - _CROP)
        crop = sample[:, top : top + _CROP, left : left + _CROP].copy()
        crop[6:8] = crop[7:5:-1] if turn & 1 else crop[6:8]
        crop[6:8] *= random.choice(np.int8([-1, 1]), (2, 1, 1))
        crop = crop[:, :: 1 if turn & 2 else -1, :: 1 if turn & 4 else -1]
        crops.append(crop.transpose(2, 1, 0) if turn & 8 else crop.transpose(1, 2, 0))
    return torch.from_numpy(np.stack(crops)).permute(0, 3, 1, 2) / 127


def loss(predicted: torch.Tensor, alpha: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
    """Squared and absolute error. Each crop counts against its hard mask's error, so that clean edges matter too."""
    # Overshoot is clipped in use, so it is no error where the truth is 0 or 1.
    error = predicted - alpha
    error = torch.where(((alpha == 0) & (error < 0)) | ((alpha == 1) & (error > 0)), 0, error)
    scale = ((mask - alpha).square().mean((1, 2, 3)) + 0.002) ** -0.6
    return ((error.square() + 0.3 * error.abs()).mean((1, 2, 3)) * scale).mean()


def save(network: Network, path: Path) -> None:
    weights = {f"{name}.weight": network.kernel(name) for name in _LAYERS}
    weights |= {f"{name}.bias": network.biases[f"{name}_"] for name in _LAYERS}
    save_file({name: value.detach().half().contiguous().numpy() for name, value in weights.items()}, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", type=Path)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--steps", type=int, default=20_000)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    samples, random, network = np.load(arguments.samples, mmap_mode="r"), np.random.default_rng(0), Network()
    hidden = [value for name, value in network.kernels.items() if name != "head_"]
    optimisers = [
        Muon(hidden),
        torch.optim.AdamW([network.kernels["head_"], *network.biases.values()], 3e-3, (0.9, 0.98), weight_decay=0),
    ]
    average = 0.0
    for step in range(1, arguments.steps + 1):
        crops = batch(samples, random)
        features = crops[:, :-1].contiguous(memory_format=torch.channels_last)
        value = loss(network(features), crops[:, -1:], (crops[:, :1] > 0).float())
        network.zero_grad()
        value.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = 3e-3 * min(step / 100, 1, 1.5 * (1 - step / arguments.steps) + 0.01)
            optimiser.step()
        average += (value.item() - average) / min(step, 200)
        if step % 500 == 0 or step == arguments.steps:
            print(f"step {step}: loss {average:.4f}", flush=True)
            save(network, arguments.weights)


if __name__ == "__main__":
    main()
