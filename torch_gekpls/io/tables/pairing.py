"""Which gradient column belongs to which output and input, from their names."""

import re
from collections.abc import Iterator, Sequence

from .table import key


def _plain(name: str) -> str:
    """A name without units, punctuation or leading zeros."""
    name = re.sub(r"\s*\[[^\]]*[^\]\d][^\]]*\]$|\s+\([^)]*\)$", "", key(name))
    return re.sub(r"[\W_]", "", re.sub(r"(?<!\d)0+(?=\d)", "", name))


def pair_with_inputs(gradients: Sequence[str], inputs: Sequence[str]) -> list[int] | None:
    """The input of each gradient column, or None if the names do not tell."""
    for gradient_labels, input_labels in _labellings(
        [*map(_plain, gradients)], [*map(_plain, inputs)]
    ):
        distinct = all(
            len(set(labels)) == len(labels) for labels in (gradient_labels, input_labels)
        )
        axes = {label: axis for axis, label in enumerate(input_labels)}
        if distinct and all(label and label in axes for label in gradient_labels):
            return [axes[label] for label in gradient_labels]
    return None


def _labellings(gradients: list[str], inputs: list[str]) -> Iterator[tuple[list[str], list[str]]]:
    """First the inputs' own names inside a shared frame, as in `dy_dx2`; then their numbers."""
    prefix, suffix = _shared_start(gradients), _shared_start([name[::-1] for name in gradients])
    for end in range(suffix + 1):
        for start in range(prefix + 1):
            if not any(
                _splits_number(name, cut) for name in gradients for cut in (start, len(name) - end)
            ):
                yield [name[start : len(name) - end] for name in gradients], inputs
    # A number may stand for an input only if all the inputs are one numbered family.
    if len({re.sub(r"\d+", "", name) for name in inputs}) == 1:
        yield _last_numbers(gradients), _last_numbers(inputs)
    if len(gradients) == len(inputs) == 1:
        yield ["only"], ["only"]


def _shared_start(names: list[str]) -> int:
    differs = [len(set(letters)) > 1 for letters in zip(*names, strict=False)]
    return [*differs, True].index(True)


def _splits_number(name: str, cut: int) -> bool:
    return 0 < cut < len(name) and name[cut - 1 : cut + 1].isdigit()


def _last_numbers(names: list[str]) -> list[str]:
    return [(re.findall(r"\d+", name) or [""])[-1] for name in names]


def carries_name(gradients: Sequence[str], output: str) -> bool:
    """Whether all the gradient columns are named after this output. One letter needs its d."""
    label = _plain(output)
    pattern = re.compile(re.escape(label) if len(label) > 1 else f"^(d|grad){re.escape(label)}")
    return bool(label) and all(pattern.search(_plain(name)) for name in gradients)


def group_by_output(gradients: Sequence[str], outputs: Sequence[str]) -> list[list[int]] | None:
    """For each output, the gradient columns that carry its name; None if the names do not tell."""
    labels = [re.escape(_plain(name)) for name in outputs]
    groups: list[list[int]] = [[] for _ in outputs]
    for position, name in enumerate(gradients):
        found = [
            (match.start(), -len(label), index)
            for index, label in enumerate(labels)
            if (match := re.search(rf"(?<=.){label}|^{label}(?<!^d)", _plain(name)))
        ]
        if not found:
            return None
        groups[min(found)[2]].append(position)
    return groups if len({len(group) for group in groups}) == 1 else None
