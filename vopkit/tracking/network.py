"""DINOv2's small vision transformer (Oquab et al. 2023) as an ONNX Runtime graph, built from its weights."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import cv2
import numpy as np

PATCH = 14  # pixels along a token's side
WIDTH = 384
TAPS = (3, 6, 9)  # the layers whose tokens are kept; those after the ninth add next to nothing
FEATURES = WIDTH * len(TAPS)
_HEADS, _HEAD_WIDTH = 6, 64
_RGB_MEAN = np.array([0.485, 0.456, 0.406]) * 255
_RGB_DEVIATION = np.array([0.229, 0.224, 0.225]) * 255
_LARGEST_WEIGHT = 63  # seven bits, so that the 16-bit sums of CPUs without VNNI cannot overflow

Weights = Mapping[str, np.ndarray]


class Network:
    """Any number of threads may use it at once. It must be made after a fork, not before."""

    def __init__(self, weights: Weights, threads: int, *, quantised: bool = True) -> None:
        import onnxruntime  # like onnx, only when needed: the trackers without a network should start quickly

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.add_session_config_entry(
            "session.force_spinning_stop", "1"
        )  # between runs, other stages want the cores
        options.enable_mem_pattern = False  # it would keep a plan for every number of tokens
        self._session = onnxruntime.InferenceSession(_build(weights, quantised), options, ["CPUExecutionProvider"])
        table = weights["embeddings.position_embeddings"][0, 1:]
        side = round(len(table) ** 0.5)
        self._positions = table.reshape(side, side, WIDTH).copy()

    def describe(self, rgb: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """A unit vector for each patch that the (rows, columns) boolean array picks from the uint8 picture."""
        rows, columns = chosen.shape
        patches = rgb.reshape(rows, PATCH, columns, PATCH, 3).swapaxes(1, 2)[chosen]
        side = len(self._positions)
        across = (_resampler(side, rows) @ self._positions.reshape(side, -1)).reshape(rows, side, WIDTH)
        inputs = {
            "patches": patches.reshape(1, -1, PATCH * PATCH * 3).astype(np.float32),
            "positions": (_resampler(side, columns) @ across)[chosen][None],
        }
        return self._session.run(None, inputs)[0][0, 1:]


@lru_cache(maxsize=256)
def _resampler(before: int, after: int) -> np.ndarray:
    """Cubic interpolation along one axis, as an (after, before) matrix."""
    return cv2.resize(np.eye(before, dtype=np.float32), (before, after), interpolation=cv2.INTER_CUBIC)


class _Graph:
    def __init__(self, weights: Weights, quantised: bool) -> None:
        self.weights, self.quantised = weights, quantised
        self.nodes: list = []
        self.constants: list = []

    def add(self, operator: str, *inputs: str | np.ndarray, **attributes: object) -> str:
        from onnx import helper

        names = [self._constant(value) if isinstance(value, np.ndarray) else value for value in inputs]
        domain, _, operator = operator.rpartition(".")
        output = f"value{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output], domain=domain, **attributes))  # type: ignore[arg-type]
        return output

    def _constant(self, value: np.ndarray) -> str:
        from onnx import numpy_helper

        name = f"constant{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(value.astype("f4") if value.dtype == "f8" else value, name))
        return name

    def norm(self, tokens: str, name: str) -> str:
        return self.add("LayerNormalization", tokens, *self.parameters(name), epsilon=1e-6)

    def parameters(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        return self.weights[f"{name}.weight"], self.weights[f"{name}.bias"]

    def linear(self, tokens: str, name: str, gain: np.ndarray | float = 1.0) -> str:
        matrix, bias = self.parameters(name)
        matrix, bias = matrix.T * gain, bias * gain
        if not self.quantised:
            return self.add("Add", self.add("MatMul", tokens, matrix), bias)
        steps = np.maximum(np.abs(matrix).max(axis=0), 1e-12) / _LARGEST_WEIGHT
        whole = np.rint(matrix / steps).astype(np.int8)
        return self.add("com.microsoft.DynamicQuantizeMatMul", tokens, whole, steps, "", bias)

    def embed(self) -> str:
        """The picture's normalisation is folded into the patch projection."""
        kernel, bias = self.parameters("embeddings.patch_embeddings.projection")
        kernel = kernel.transpose(2, 3, 1, 0) / _RGB_DEVIATION[:, None]
        bias = bias - np.einsum("yxcw,c->w", kernel, _RGB_MEAN)
        patches = self.add("Add", self.add("MatMul", "patches", kernel.reshape(-1, WIDTH)), bias)
        summary = self.weights["embeddings.cls_token"] + self.weights["embeddings.position_embeddings"][:, :1]
        return self.add("Concat", summary, self.add("Add", patches, "positions"), axis=1)

    def attend(self, tokens: str, name: str) -> str:
        """Spelt out, because on a CPU this is faster than the fused MultiHeadAttention."""

        def heads(part: str, order: list[int], gain: float = 1.0) -> str:
            split = self.add(
                "Reshape", self.linear(tokens, f"{name}.{part}", gain), np.array([-1, _HEADS, _HEAD_WIDTH])
            )
            return self.add("Transpose", split, perm=order)

        likeness = self.add("MatMul", heads("query", [1, 0, 2], _HEAD_WIDTH**-0.5), heads("key", [1, 2, 0]))
        mixed = self.add("MatMul", self.add("Softmax", likeness), heads("value", [1, 0, 2]))
        return self.add("Reshape", self.add("Transpose", mixed, perm=[1, 0, 2]), np.array([1, -1, WIDTH]))

    def layer(self, tokens: str, name: str) -> str:
        gains = [self.weights[f"{name}.layer_scale{n}.lambda1"] for n in (1, 2)]
        attended = self.attend(self.norm(tokens, f"{name}.norm1"), f"{name}.attention.attention")
        tokens = self.add("Add", tokens, self.linear(attended, f"{name}.attention.output.dense", gains[0]))
        hidden = self.add("com.microsoft.Gelu", self.linear(self.norm(tokens, f"{name}.norm2"), f"{name}.mlp.fc1"))
        return self.add("Add", tokens, self.linear(hidden, f"{name}.mlp.fc2", gains[1]))


def _build(weights: Weights, quantised: bool) -> bytes:
    from onnx import TensorProto, helper

    graph = _Graph(weights, quantised)
    tokens, kept = graph.embed(), []
    for number in range(TAPS[-1]):
        tokens = graph.layer(tokens, f"encoder.layer.{number}")
        if number + 1 in TAPS:
            kept.append(graph.add("LpNormalization", graph.norm(tokens, "layernorm")))
    features = graph.add("LpNormalization", graph.add("Concat", *kept, axis=2))

    def tensor(name: str, width: int) -> Any:
        return helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, None, width])

    inputs = [tensor("patches", PATCH * PATCH * 3), tensor("positions", WIDTH)]
    body = helper.make_graph(graph.nodes, "dinov2", inputs, [tensor(features, FEATURES)], graph.constants)
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
    return helper.make_model(body, opset_imports=opsets, ir_version=8).SerializeToString()
