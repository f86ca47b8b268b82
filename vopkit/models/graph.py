"""Write a network as array expressions over its published weights, and run it in ONNX Runtime."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read when ONNX Runtime is imported, which happens only here

import onnxruntime
from onnx import helper, numpy_helper

Weights = Mapping[str, np.ndarray]
Session = Callable[..., list[np.ndarray]]  # takes the graph's inputs by name

_LARGEST_WEIGHT = 63  # seven bits, so that the 16-bit sums of CPUs without VNNI cannot overflow


@dataclass(frozen=True)
class Tensor:
    """A value that the graph will compute."""

    graph: "GraphBuilder"
    name: str

    __array_ufunc__ = None  # so that `array + tensor` comes here, and is not mapped over the array

    def apply(self, operator: str, *inputs: "Tensor | np.ndarray | None", **attributes: Any) -> "Tensor":
        return self.graph.apply(operator, self, *inputs, **attributes)

    def __add__(self, other: "Tensor | np.ndarray") -> "Tensor":
        return self.apply("Add", other)

    def __mul__(self, other: "Tensor | np.ndarray") -> "Tensor":
        return self.apply("Mul", other)

    def __matmul__(self, other: "Tensor | np.ndarray") -> "Tensor":
        return self.apply("MatMul", other)

    def __rmatmul__(self, other: np.ndarray) -> "Tensor":
        return self.graph.apply("MatMul", other, self)

    def reshape(self, *shape: int) -> "Tensor":
        """Reshape the tensor. A length of 0 keeps that axis as it is."""
        return self.apply("Reshape", np.array(shape))

    def transpose(self, *axes: int) -> "Tensor":
        return self.apply("Transpose", perm=axes)

    def take(self, indices: "Tensor | np.ndarray | int", axis: int = 0) -> "Tensor":
        return self.apply("Gather", np.array(indices) if isinstance(indices, int) else indices, axis=axis)

    def append(self, other: "Tensor | np.ndarray") -> "Tensor":
        return self.apply("Concat", other, axis=0)

    def gelu(self) -> "Tensor":
        """Apply GELU. A quantised graph uses the tanh approximation, whose error is far below a quantisation step."""
        return self.apply("com.microsoft.FastGelu" if self.graph.quantised else "com.microsoft.Gelu")

    def relu(self) -> "Tensor":
        return self.apply("Relu")


class GraphBuilder:
    """Builds an ONNX graph. Layers are named as in `weights`, and take tokens with their channels last."""

    def __init__(self, weights: Weights, *, quantised: bool) -> None:
        self.weights, self.quantised = weights, quantised
        self._inputs: list[Any] = []
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def input(self, name: str, *shape: int | None, dtype: type = np.float32) -> Tensor:
        """Declare an input. A length of None may differ from run to run."""
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        self._inputs.append(helper.make_tensor_value_info(name, kind, shape))
        return Tensor(self, name)

    def apply(self, operator: str, *inputs: Tensor | np.ndarray | None, **attributes: Any) -> Tensor:
        domain, _, operator = operator.rpartition(".")
        output = f"{operator}{len(self._nodes)}"
        names = [self._name_of(value) for value in inputs]
        self._nodes.append(helper.make_node(operator, names, [output], output, domain=domain, **attributes))
        return Tensor(self, output)

    def parameters(self, layer: str) -> tuple[np.ndarray, np.ndarray]:
        return self.weights[f"{layer}.weight"], self.weights[f"{layer}.bias"]

    def linear(self, tokens: Tensor, layer: str, gain: np.ndarray | float = 1.0, *, exact: bool = False) -> Tensor:
        """A fully connected layer or a 1x1 convolution, times `gain`."""
        matrix, bias = self.parameters(layer)
        return self.affine(tokens, matrix.reshape(len(matrix), -1).T * gain, bias * gain, exact=exact)

    def affine(self, tokens: Tensor, matrix: np.ndarray, bias: np.ndarray, *, exact: bool = False) -> Tensor:
        """Compute `tokens @ matrix + bias`. A quantised graph uses 8-bit integers, unless it must be `exact`."""
        if exact or not self.quantised:
            return tokens @ matrix + bias
        steps = np.maximum(np.abs(matrix).max(axis=0), 1e-12) / _LARGEST_WEIGHT
        whole = np.rint(matrix / steps).astype(np.int8)
        return tokens.apply("com.microsoft.DynamicQuantizeMatMul", whole, steps, None, bias)

    def norm(self, tokens: Tensor, layer: str, epsilon: float = 1e-5) -> Tensor:
        return tokens.apply("LayerNormalization", *self.parameters(layer), epsilon=epsilon)

    def convolution(self, image: Tensor, layer: str, *, stride: int = 1, padding: int = 0, groups: int = 1) -> Tensor:
        """Apply a convolutional layer to a (1, channels, height, width) image."""
        return image.apply("Conv", *self.parameters(layer), strides=[stride] * 2, pads=[padding] * 4, group=groups)

    def compile(self, outputs: Sequence[Tensor], threads: int) -> Session:
        """Return a function that runs the graph. It is thread-safe, but does not survive a fork."""
        results = [helper.make_empty_tensor_value_info(output.name) for output in outputs]
        body = helper.make_graph(self._nodes, "network", self._inputs, results, self._constants)
        opsets = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
        model = helper.make_model(body, opset_imports=opsets, ir_version=8)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # other stages want the cores
        options.enable_mem_pattern = False  # it would keep a plan for every size of input
        session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
        return lambda **inputs: session.run(None, inputs)

    def _name_of(self, value: Tensor | np.ndarray | None) -> str:
        if value is None:
            return ""
        if isinstance(value, Tensor):
            return value.name
        name = f"constant{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(value.astype("f4") if value.dtype == "f8" else value, name))
        return name


def attention(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    """Apply attention to (..., tokens, channels), with scaled queries. On a CPU this beats the fused operator."""
    return queries.apply("com.microsoft.FusedMatMul", keys, transB=1).apply("Softmax") @ values
