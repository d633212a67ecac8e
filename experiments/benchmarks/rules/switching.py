"""Switches a rule off from outside, so that the library needs no switches of its own."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, is_dataclass
from importlib import import_module
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

# Beforehand, or a module that is first imported under a change would keep that for good.
import_module("torch_gekpls.models.entry")

Change = Callable[[Any], Any]  # from what a name holds, to what it holds with the rule off
FAILURES = (ValueError, RuntimeError)  # of a fit that cannot do without a rule
EVERY_FIT = "every fit"


@dataclass(frozen=True)
class Rule:
    """Names are relative to `torch_gekpls.fitting`, or start with a dot for `torch_gekpls`."""

    name: str
    changes: dict[str, Change]
    # The functions whose results show whether it matters to a fit; by default the changed ones.
    seen_in: tuple[str, ...] = ()

    @contextmanager
    def off(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, change in self.changes.items():
                stack.enter_context(_changed(name, change))
            yield


def _full(name: str) -> str:
    return f"torch_gekpls{name}" if name.startswith(".") else f"torch_gekpls.fitting.{name}"


def _changed(name: str, change: Change) -> Any:
    return patch(_full(name), change(resolve_name(_full(name))))


def setting(value: Any) -> Change:
    """Another constant, or another function."""
    return lambda _: value


def returning(argument: int) -> Change:
    """A step that hands this argument on as it is."""
    return setting(lambda *arguments, **_: arguments[argument])


def altering(alter: Callable[[Any], Any]) -> Change:
    """The function's own result, altered."""
    return lambda function: lambda *arguments: alter(function(*arguments))


def answering(value: float) -> Change:
    """The same answer for every trial."""
    return altering(lambda x: torch.full_like(x, value) if isinstance(x, Tensor) else value)


class Watch:
    """Notes the rules without which some step of a fit would have given another result.

    Only those need the fit to be repeated, which saves most of the time.
    """

    def __init__(self) -> None:
        self.mattered: set[str] = set()
        self.seconds = 0.0  # of the processor, that the watching took
        self._is_trying = False

    @contextmanager
    def over(self, rules: Iterable[Rule]) -> Iterator[None]:
        with ExitStack() as stack:
            for rule in rules:
                if EVERY_FIT in rule.seen_in:
                    self.mattered.add(rule.name)
                    continue
                for name in rule.seen_in or rule.changes:
                    stack.enter_context(_changed(name, self._watched(rule, name)))
            yield

    def _watched(self, rule: Rule, name: str) -> Change:
        def change(function: Callable[..., Any]) -> Callable[..., Any]:
            def watched(*arguments: Any, **options: Any) -> Any:
                result = function(*arguments, **options)
                if not self._is_trying and rule.name not in self.mattered:
                    self._try(rule, name, result, arguments, options)
                return result

            return watched

        return change

    def _try(self, rule: Rule, name: str, result: Any, arguments: Any, options: Any) -> None:
        self._is_trying, start = True, time.process_time()
        try:
            with rule.off():
                is_same = _same(result, resolve_name(_full(name))(*arguments, **options))
        except FAILURES:
            is_same = False
        self._is_trying = False
        self.seconds += time.process_time() - start
        if not is_same:
            self.mattered.add(rule.name)


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, Tensor):
        is_alike = first.shape == second.shape and first.dtype == second.dtype
        return is_alike and torch.allclose(first, second, rtol=0, atol=0, equal_nan=True)
    if is_dataclass(first):
        names = [field.name for field in fields(first) if field.name != "cache"]
        return all(_same(getattr(first, name), getattr(second, name)) for name in names)
    if isinstance(first, dict):
        return _same(list(first.items()), list(second.items()))
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return bool(first == second)
