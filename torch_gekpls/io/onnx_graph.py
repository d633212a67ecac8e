"""A module as an ONNX graph that keeps float64's digits."""

import logging
import warnings
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..support.reporting import import_extra

_ARITHMETIC = {"add", "sub", "mul", "div", "truediv", "radd", "rsub", "rmul"}
_FUSED = {("Sigmoid", "Mul"), ("MatMul", "Mul"), ("MatMul", "Div")}
_FUSED |= {(before, "MatMul") for before in ("Transpose", "Mul", "Div")}
_MAY_VANISH = {"Cast", "CastLike", "Expand", "Identity", "Reshape"}  # where they change nothing


def onnx_graph(module: nn.Module, example: Tensor) -> Any:
    """From "X", with any number of rows, to "mean". `example` has at least two rows."""
    import_extra("onnxscript", "onnx")
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)  # it lists the packages whose operators it has skipped
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                _Traced(module).eval(),
                (example,),
                input_names=["X"],
                output_names=["mean"],
                dynamic_shapes=({0: torch.export.Dim("q")},),
                dynamo=True,
                opset_version=18,
                optimize=False,  # which would drop a factor near one, or a term near zero
                verbose=False,
            )
    finally:
        logger.setLevel(level)
    model, helper = program.model_proto, import_extra("onnx.helper", "onnx")  # type: ignore[union-attr]
    _forget_sources(model)
    _keep_unfused(model.graph, helper)
    model.ir_version = helper.find_min_ir_version_for(model.opset_import, ignore_unknown=True)
    return model


def _keep_unfused(graph: Any, helper: Any) -> None:
    """Parts the pairs that onnxruntime may fuse into a float32 operator, by an idle reshape."""
    kinds, nodes = dict[str, str | None](), []
    for node in graph.node:
        is_idle = node.op_type in _MAY_VANISH
        kinds[node.output[0]] = kinds.get(node.input[0]) if is_idle else node.op_type
        for place, name in enumerate(node.input):
            if (kinds.get(name), node.op_type) in _FUSED:
                node.input[place] = same = f"{node.output[0]}_input{place}"
                nodes.append(helper.make_node("Shape", [name], [f"{same}_shape"]))
                nodes.append(helper.make_node("Reshape", [name, f"{same}_shape"], [same]))
        nodes.append(deepcopy(node))
    graph.ClearField("node")
    graph.node.extend(nodes)


def _forget_sources(part: Any) -> None:
    """The exporter notes where each node came from, with the paths of this machine."""
    for field, value in part.ListFields():
        if field.name in ("metadata_props", "doc_string"):
            part.ClearField(field.name)
        elif field.message_type is not None:
            for inner in [value] if hasattr(value, "ListFields") else value:
                _forget_sources(inner)


class _Traced(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, X: Tensor) -> Tensor:
        with _AllDigits():
            return self.module(X)


class _AllDigits(TorchFunctionMode):
    """The exporter rounds Python's numbers to float32, and ONNX has no `expm1` or `log1p`."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", "").strip("_"), kwargs or {}
        if name == "expm1":
            return _expm1(*args)
        if name == "log1p":
            return _log1p(*args)
        if name == "addcmul" and "value" in kwargs:
            return args[0] + args[1] * args[2] * _exact(kwargs["value"])
        return function(*(map(_exact, args) if name in _ARITHMETIC else args), **kwargs)


def _exact(value: Any) -> Any:
    return torch.tensor(value, dtype=torch.float64) if isinstance(value, float) else value


# In Kahan's forms, the rounding error of u enters twice, and cancels.


def _expm1(x: Tensor) -> Tensor:
    u = x.exp()
    return torch.where(x.abs() > 1, u - 1, torch.where(u == 1, x, (u - 1) * x / u.log()))


def _log1p(x: Tensor) -> Tensor:
    u = 1 + x
    return torch.where(u == 1, x, u.log() * x / (u - 1))
