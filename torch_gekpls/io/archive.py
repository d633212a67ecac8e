"""The container of a saved model: a safetensors file, which holds numbers and text but no code."""

import json
import zlib
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..support.files import PathLike, replacing

FORMAT = "torch-gekpls"
FORMAT_VERSION = 2


def write_archive(path: PathLike, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write atomically."""
    tensors = {name: _stored(tensor) for name, tensor in tensors.items()}
    text = json.dumps(header)
    metadata = {"format": FORMAT, "version": str(FORMAT_VERSION), "header": text}
    metadata["crc32"] = _checksum(text, tensors)
    with replacing(path) as draft:
        draft.write_bytes(safetensors.torch.save(tensors, metadata))


def read_archive(path: PathLike) -> tuple[int, dict[str, Any], dict[str, Tensor]]:
    """The version, header and tensors, or a ValueError that says what is wrong with the file."""
    with Path(path).open("rb") as file:
        opening = file.read(9)
    try:
        with safetensors.safe_open(path, "pt") as archive:
            metadata = archive.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(
                    f"{path} is not a torch-gekpls model: it is another program's safetensors file"
                )
            version = metadata.get("version", "")
            if version not in map(str, range(1, 1 + FORMAT_VERSION)):
                newer = f"newer than the {FORMAT_VERSION} that this release reads"
                raise ValueError(
                    f"{path} has format version {version}, {newer}; upgrade torch-gekpls"
                )
            # A copy, since the file is mapped and may be overwritten while the model lives.
            tensors = {name: archive.get_tensor(name).clone() for name in archive.keys()}  # noqa: SIM118
    except safetensors.SafetensorError:
        ours = opening[8:] == b"{"
        cause = (
            "is cut short or damaged" if ours else "is not a torch-gekpls model, or is cut short"
        )
        raise ValueError(f"{path} {cause}") from None
    if metadata.get("crc32") != _checksum(metadata.get("header", ""), tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    return int(version), json.loads(metadata["header"]), tensors


def _stored(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    checksum = zlib.crc32(text.encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].flatten().numpy().data, checksum)
    return f"{checksum:08x}"
