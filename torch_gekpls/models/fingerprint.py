"""Tells whether anything in a model's modules has changed, at one wait for the device."""

from collections import defaultdict
from itertools import chain
from operator import is_
from typing import Any

import torch
from torch import Tensor, nn

from ..support.tensors import untransformed


class Fingerprint:
    """It compares values, since a write through `.data` leaves no other trace."""

    def __init__(self, model: nn.Module) -> None:
        contents = _Contents(model)
        self._contents: _Contents | None = contents
        self._modules, self._shapes, self._bits = contents.modules, contents.shapes, contents.bits()

    def matches(self, model: nn.Module) -> bool:
        contents = self._contents
        if contents is None or not contents.are_still_of(model):
            contents = _Contents(model)
            if contents.modules != self._modules or contents.shapes != self._shapes:
                return False
            self._contents = contents
        return all(map(torch.equal, contents.bits(), self._bits))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_contents": None}  # a copy's tensors lie elsewhere


class _Contents:
    """Flat views of all the tensors, which are quick to join, and what shows that they hold."""

    def __init__(self, model: nn.Module) -> None:
        modules: list[Any] = [model]
        for module in modules:  # which grows; torch's own iterators take five times as long
            modules += [child for child in module._modules.values() if child is not None]
        self.modules, self._children = modules[1:], model._modules
        tables = (
            table for one in modules for table in (one._modules, one._parameters, one._buffers)
        )
        self._entries = [table.values() for table in tables]  # these follow their tables
        self._held = list(chain.from_iterable(self._entries))
        self._tensors = [untransformed(x) for x in self._held if isinstance(x, Tensor)]
        self.shapes = [(x.shape, x.dtype, x.device) for x in self._tensors]
        self._addresses = list(map(Tensor.data_ptr, self._tensors))
        self._are_views = all(x.is_contiguous() for x in self._tensors)

        self._bytes: dict[torch.device, list[Tensor]] = defaultdict(list)
        for tensor in self._tensors:
            if tensor.numel():
                flat = tensor.detach().flatten().contiguous().as_strided((tensor.numel(),), (1,))
                self._bytes[tensor.device].append(flat.view(torch.uint8))
        for parts in self._bytes.values():  # whole words compare eight times as fast
            parts.append(parts[0].new_zeros(-sum(map(len, parts)) % 8))

    def are_still_of(self, model: nn.Module) -> bool:
        if not self._are_views or model._modules is not self._children:
            return False
        held = list(chain.from_iterable(self._entries))
        are_same = len(held) == len(self._held) and all(map(is_, held, self._held))
        return are_same and list(map(Tensor.data_ptr, self._tensors)) == self._addresses

    def bits(self) -> list[Tensor]:
        """A copy of every value, in one tensor for each device."""
        return [torch.cat(parts).view(torch.int64) for parts in self._bytes.values()]
