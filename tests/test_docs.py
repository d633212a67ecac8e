import importlib
import inspect
import re
import shlex
from pathlib import Path

import pytest
import torch

from torch_gekpls import cli
from torch_gekpls.models.surrogate import Surrogate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for name, block in re.findall(r"```csv (\S+)\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(block)
    for name, block in re.findall(
        r"^cat > (\S+) <<END\n(.*?)^END$", text, re.DOTALL | re.MULTILINE
    ):
        Path(name).write_text(block)
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            with torch.random.fork_rng():
                exec(compile(block, page.name, "exec"), names)
        for line in re.findall(r"^torch-gekpls (.*)", block, re.MULTILINE):
            assert cli.main(shlex.split(line)) == 0
    # The studies and benchmarks take too long to run here.
    for module in re.findall(r"python -m (experiments[\w.]*\w)", text):
        path = ROOT.joinpath(*module.split("."))
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists()
    assert all((ROOT / config).exists() for config in re.findall(r"configs/\w+\.toml", text))
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [x.lower().replace(" ", "-").replace("`", "") for x in headings]


def spelled(name, member):
    """As the reference has it: with its arguments and their defaults."""
    if not callable(member):
        return name
    arguments = inspect.signature(member).parameters.values()
    plain = [one.replace(annotation=one.empty) for one in arguments if one.name != "self"]
    return name + str(inspect.Signature(plain)).replace("'", '"')


def public_names():
    hooks = {"forward", "get_fantasy_model", "custom_fit", "transform_inputs", "initialize"}
    hooks |= {
        "train_inputs",
        "train_targets",
        "setup",
        "compute",
        "compute_partials",
        "rows",
        "run",
    }

    def members(label, kind):
        own = [x for x in vars(kind) if not x.startswith(("_", "set_")) and x not in hooks]
        return [spelled(f"{label}.{name}", getattr(kind, name)) for name in own]

    names = {}
    for part in (
        "",
        "design",
        "optimize",
        "botorch",
        "sklearn",
        "openmdao",
        "plots",
        "problems",
        "memory",
    ):
        module = importlib.import_module(f"torch_gekpls.{part}".rstrip("."))
        names[module.__name__] = [] if part else members("model", Surrogate)
        for name in module.__all__:
            member = getattr(module, name)
            names[module.__name__] += [spelled(name, member)]
            names[module.__name__] += (
                members(name, member) if part and inspect.isclass(member) else []
            )
    return names


def test_the_reference_has_every_public_name_with_its_arguments():
    sections = (ROOT / "docs/reference.md").read_text().split("\n## ")[1:]
    found = {x.split("`")[1]: set(re.findall(r"^\| `(.*?)` \|", x, re.MULTILINE)) for x in sections}
    assert found == {module: set(names) for module, names in public_names().items()}
