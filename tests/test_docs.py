import re
import shlex
from pathlib import Path

import pytest
import torch

from torch_gekpls import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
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
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
