"""Which gradient column belongs to which output and input, from their names."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial
from itertools import chain

from .table import key


@lru_cache(maxsize=4096)  # the inputs come again for each output
def _plain(name: str, keeps_case: bool = False) -> str:
    """A name without units, punctuation or leading zeros."""
    name = re.sub(r"\s*\[[^\]]*[^\]\d][^\]]*\]$|\s+\([^)]*\)$", "", key(name, keeps_case))
    return re.sub(r"[\W_]", "", re.sub(r"(?<!\d)0+(?=\d)", "", name))


def _spelling(names: Sequence[str]) -> Callable[[str], str]:
    """Case is ignored, unless only it tells some of these names apart, such as D and d."""
    cased = {_plain(name, True) for name in names}
    return partial(_plain, keeps_case=len(cased) > len({*map(_plain, names)}))


def pair_with_inputs(
    gradients: Sequence[str], inputs: Sequence[str], by_number: bool = True
) -> list[int] | None:
    """The input of each gradient column, or None if the names do not tell."""
    plain = _spelling(inputs)
    labellings = _labellings([*map(plain, gradients)], [*map(plain, inputs)], by_number)
    # Below a header of two levels, or in nested records, a name follows its group's.
    if any("/" in name for name in inputs):
        ungrouped = [plain(name.rpartition("/")[2]) for name in inputs]
        labellings = chain(labellings, _labellings([*map(plain, gradients)], ungrouped, False))
    for gradient_labels, input_labels in labellings:
        distinct = all(
            len(set(labels)) == len(labels) for labels in (gradient_labels, input_labels)
        )
        axes = {label: axis for axis, label in enumerate(input_labels)}
        if distinct and all(label and label in axes for label in gradient_labels):
            return [axes[label] for label in gradient_labels]
    return None


def _labellings(
    gradients: list[str], inputs: list[str], by_number: bool
) -> Iterator[tuple[list[str], list[str]]]:
    """First the inputs' own names inside a shared frame, as in `dy_dx2`; then their numbers."""
    prefix, suffix = shared_start(gradients), shared_start([name[::-1] for name in gradients])
    for end in range(suffix + 1):
        for start in range(prefix + 1):
            if not any(
                _splits_number(name, cut) for name in gradients for cut in (start, len(name) - end)
            ):
                yield [name[start : len(name) - end] for name in gradients], inputs
    # A number may stand for an input only if all the inputs are one numbered family.
    if by_number and len({re.sub(r"\d+", "", name) for name in inputs}) == 1:
        yield _last_numbers(gradients), _last_numbers(inputs)
    if len(gradients) == len(inputs) == 1:
        yield ["only"], ["only"]


def shared_start(names: Sequence[Sequence[str]]) -> int:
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


def misplaced(gradients: Sequence[str], inputs: Sequence[str]) -> tuple[str, str] | None:
    """A gradient that alone ends in another input's name, and the input beside it in the order."""
    plain = _spelling(inputs)
    names = [*map(plain, inputs)]
    labels = {name for name in names if len(name) > 1 and not name.isdigit()}
    labels |= {name for name in names if name != name.swapcase() and name.swapcase() in names}
    ends = [
        next((name[start:] for start in range(len(name)) if name[start:] in labels), None)
        for name in map(plain, gradients)
    ]
    counts = Counter(ends)
    for position, end in enumerate(ends):
        if end is not None and counts[end] == 1 and end != names[position]:
            return gradients[position], inputs[position]
    return None


def outputs_named(gradients: Sequence[str], outputs: Sequence[str]) -> list[int | None]:
    """For each gradient, the output whose name comes first in it, and of those the longest."""
    plain = _spelling(outputs)
    labels = {plain(name): index for index, name in reversed([*enumerate(outputs)])}
    lengths = sorted({len(label) for label in labels if label}, reverse=True)

    @cache
    def owner(gradient: str) -> int | None:
        name = plain(gradient)
        parts = ((start, name[start : start + n]) for start in range(len(name)) for n in lengths)
        # A leading d is that of the derivative, even beside an output called D.
        return next((labels[x] for start, x in parts if x in labels and (start or x != "d")), None)

    return [*map(owner, gradients)]


def group_by_output(gradients: Sequence[str], outputs: Sequence[str]) -> list[list[int]] | None:
    """For each output, the gradient columns that carry its name; None if the names do not tell."""
    groups: list[list[int]] = [[] for _ in outputs]
    for position, output in enumerate(outputs_named(gradients, outputs)):
        if output is None:
            return None
        groups[output].append(position)
    return groups if len({len(group) for group in groups}) == 1 else None
