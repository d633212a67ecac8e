"""`torch-gekpls export`."""

import argparse
import json

from .. import load
from ..io.onnx_graph import onnx_graph
from ..models.surrogate import current
from ..support.files import replacing
from ..support.reporting import import_extra
from .output import check_targets, require_single


def run(options: argparse.Namespace) -> None:
    check_targets([options.file], [options.model])
    onnx = import_extra("onnx", "onnx")
    model = load(options.model, memory_limit_gb=options.memory_limit_gb)
    require_single(model, options.model)
    graph = onnx_graph(model.as_module(), current(model).runs.X[0, :1].repeat(3, 1))
    columns = current(model).runs.layout.input_names  # with one for each level of a category
    names = {"input_names": columns, "output_names": model.output_names}
    onnx.helper.set_model_props(graph, {key: json.dumps(x) for key, x in names.items() if x})
    with replacing(options.file) as draft:
        draft.write_bytes(graph.SerializeToString())
    print(f"exported: {options.file}")
