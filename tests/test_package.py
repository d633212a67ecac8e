import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import torch_gekpls

PACKAGE = Path(torch_gekpls.__file__).parent
LAYERS = ["support", "data", "kernels", "solvers", "state", "io", "fitting", "models"]
LAYERS += ["problems", "design", "optimize", "botorch", "openmdao", "plots", "cli"]


def depth(name):
    """Loose modules are what users import, and rank with the command."""
    return len(LAYERS) - 1 if (PACKAGE / f"{name}.py").exists() else LAYERS.index(name)


def test_every_folder_is_ranked_and_few_modules_are_loose():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    assert len(list(PACKAGE.glob("*.py"))) <= 8


def imported_modules(path):
    """Those of the package, as paths within it."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            name = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            base = PACKAGE.parent.joinpath(*name.split("."))
            for alias in node.names:
                places = base / f"{alias.name}.py", base.with_suffix(".py"), base / "__init__.py"
                yield next(place for place in places if place.exists())


def test_imports_point_up_the_layers():
    def layer(path):
        return depth(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))

    for path in PACKAGE.rglob("*.py"):
        for target in imported_modules(path):
            assert layer(target) <= layer(path), f"{path} imports {target}"


def test_imports_make_no_circle():
    graph = {path: set(imported_modules(path)) for path in PACKAGE.rglob("*.py")}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_adapters_read_no_private_attribute_of_a_model():
    for path in [*PACKAGE.glob("*.py"), *PACKAGE.glob("cli/*.py"), *PACKAGE.glob("botorch/*.py")]:
        assert not re.findall(
            r"(?:model|surrogate)\._(?:state|fingerprint|warned)", path.read_text()
        )


def test_the_package_works_without_its_extras():
    script = """
import sys
sys.modules.update(dict.fromkeys(["botorch", "dask", "distributed", "matplotlib", "smt"]))
sys.modules.update(dict.fromkeys(["onnx", "onnxscript", "openmdao", "sklearn"]))
import torch_gekpls as gk, torch_gekpls.cli
print(round(gk.fit([0, 1, 2], [0, 1, 4], [0, 2, 4]).predict([1.5]).item(), 2))
import torch_gekpls.botorch
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "2.25\n"
    assert "torch-gekpls[botorch]" in result.stderr
