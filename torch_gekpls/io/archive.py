"""The container of a saved model or optimiser: a safetensors file, which holds no code."""

import json
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..support.files import PathLike, replacing

FORMAT_VERSION = 6


class Kind(NamedTuple):
    format: str
    version: int
    noun: str


MODEL = Kind("torch-gekpls", FORMAT_VERSION, "model")
OPTIMIZER = Kind("torch-gekpls-optimizer", 2, "optimiser")


def write_archive(
    path: PathLike, header: dict[str, Any], tensors: dict[str, Tensor], kind: Kind = MODEL
) -> None:
    """Write atomically."""
    tensors = {name: _stored(tensor) for name, tensor in tensors.items()}
    text = json.dumps(header)
    metadata = {"format": kind.format, "version": str(kind.version), "header": text}
    metadata["crc32"] = _checksum(text, tensors)
    with replacing(path) as draft:
        draft.write_bytes(safetensors.torch.save(tensors, metadata))


def read_archive(
    path: PathLike, kind: Kind = MODEL
) -> tuple[int, dict[str, Any], dict[str, Tensor]]:
    """The version, header and tensors, or a ValueError that says what is wrong with the file."""
    with Path(path).open("rb") as file:
        opening = file.read(9)
    try:
        with safetensors.safe_open(path, "pt") as archive:
            metadata = archive.metadata() or {}
            if (found := metadata.get("format")) != kind.format:
                ours = {other.format: f"a saved {other.noun}" for other in (MODEL, OPTIMIZER)}
                actual = ours.get(str(found), "another program's safetensors file")
                raise ValueError(f"{path} is not a torch-gekpls {kind.noun}: it is {actual}")
            version = metadata.get("version", "")
            if version not in map(str, range(1, 1 + kind.version)):
                newer = f"newer than the {kind.version} that this release reads"
                raise ValueError(
                    f"{path} has format version {version}, {newer}; upgrade torch-gekpls"
                )
            # A copy, since the file is mapped and may be overwritten while the model lives.
            tensors = {name: archive.get_tensor(name).clone() for name in archive.keys()}  # noqa: SIM118
    except safetensors.SafetensorError:
        foreign = f"is not a torch-gekpls {kind.noun}, or is cut short"
        cause = "is cut short or damaged" if opening[8:] == b"{" else foreign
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
