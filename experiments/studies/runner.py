"""Runs the cells that have no result yet, here or on a Dask cluster, and writes each as it ends."""

from __future__ import annotations

import json
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torch_gekpls.support.files import replacing
from torch_gekpls.support.reporting import import_extra

from ..machine import require_device
from .cell import Cell, run_cell
from .config import Study

Outcomes = Iterator[tuple[Cell, dict[str, Any]]]


def run_study(
    study: Study, folder: Path, device: str = "cpu", scheduler: str | None = None
) -> list[dict[str, Any]]:
    """Return every cell's record. Cells that failed before are tried again."""
    if scheduler is None:
        require_device(device)
    folder.mkdir(parents=True, exist_ok=True)
    records = {cell: _read(folder / f"{cell.name}.json") for cell in study.cells}

    def write(cell: Cell, outcome: dict[str, Any]) -> None:
        records[cell] = asdict(cell) | outcome
        with replacing(folder / f"{cell.name}.json") as draft:
            draft.write_text(json.dumps(records[cell], indent=1))

    pending = []
    for cell, max_rows in study.cells.items():
        if records[cell].get("status") == "done":
            continue
        if max_rows is not None and cell.rows > max_rows:
            write(
                cell,
                {"status": "oversized", "reason": f"{cell.rows} rows, over max_rows = {max_rows}"},
            )
        else:
            pending.append(cell)
    arguments = device, study.memory_limit_gb
    outcomes = (
        _on_cluster(pending, scheduler, *arguments)
        if scheduler
        else ((cell, run_cell(cell, *arguments)) for cell in pending)
    )
    total = len(study.cells)
    for cell, outcome in tqdm(
        outcomes, total=total, initial=total - len(pending), unit="cell", disable=None
    ):
        write(cell, outcome)
    return list(records.values())


def read_records(folder: Path) -> list[dict[str, Any]]:
    return [record for path in sorted(folder.glob("*.json")) if (record := _read(path))]


def _read(path: Path) -> dict[str, Any]:
    try:
        return json.loads(path.read_text())
    except (FileNotFoundError, ValueError):
        return {}


def _on_cluster(cells: list[Cell], scheduler: str, device: str, limit: float | None) -> Outcomes:
    distributed = import_extra("distributed", "dask")
    with distributed.Client(scheduler, set_as_default=False) as client:
        _send_this_package(client)
        futures = {client.submit(run_cell, cell, device, limit, pure=False): cell for cell in cells}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # such as a cell that kills each worker that takes it
                outcome = {"status": "failed", "reason": f"{type(error).__name__}: {error}"}
            yield futures[future], outcome


def _send_this_package(client: Any) -> None:
    """Workers have `torch_gekpls` installed, but need no checkout."""
    package = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "torch_gekpls_experiments.zip")
        with zipfile.ZipFile(archive, "w") as bundle:
            for source in package.rglob("*.py"):
                bundle.write(source, source.relative_to(package.parent))
        client.upload_file(str(archive))
