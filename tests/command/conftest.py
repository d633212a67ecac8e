import shlex
from pathlib import Path

import pytest

from torch_gekpls import cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Writes the files, runs a command, and gives its status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def command(line, **files):
        for name, content in files.items():
            Path(name).write_text(content)
        return cli.main(shlex.split(line)), "".join(capsys.readouterr())

    return command
