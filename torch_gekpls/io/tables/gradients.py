"""The selected gradient columns of any kind of file, each with its output and its input."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...support.reporting import listed, warn
from .pairing import group_by_output, misplaced, outputs_named, pair_with_inputs
from .table import Table, numbered

_ADVICE = "list them in --gradients, by name or position, in the order of the inputs"


class Selection(NamedTuple):
    """Columns of one table."""

    table: Table
    columns: list[int]

    @property
    def names(self) -> list[str]:
        return [self.table.names[column] for column in self.columns]

    @property
    def owners(self) -> list[str]:
        """The names that the file gave: an array's columns all have the array's."""
        return [self.table.array_of.get(i) or self.table.names[i] for i in self.columns]

    @property
    def block(self) -> np.ndarray | None:
        """The array of several columns that these all belong to, if they do."""
        owners = {self.table.array_of.get(column) for column in self.columns}
        block = self.table.arrays.get(owners.pop() or "") if len(owners) == 1 else None
        return block if block is not None and block.ndim else None


class _Share(NamedTuple):
    """One output's columns."""

    columns: list[int]
    labels: list[str]  # their names, without any number that stands for the output


def paired(
    source: Table, groups: list[list[int]], inputs: Selection, outputs: Selection, is_listed: bool
) -> list[dict[int, int]]:
    """For each output, the gradient column of each input's position.

    `groups` has the columns of each selector, and `is_listed` says that none was a pattern.
    Names decide wherever they tell, and only then the order.
    """
    is_named = source.has_header and inputs.table.has_header
    ordered, found = is_listed or not is_named or bool(source.arrays), []
    for share in _per_output(source, groups, inputs, outputs, ordered):
        own = Selection(source, share.columns)
        block, suffix = own.block, share.labels[0].removeprefix(own.owners[0])
        # A column's place in its array is no name, and can only match a place in another array.
        is_placed = block is not None and suffix.replace("_", "").isdecimal()
        tells = is_named and not (is_placed and inputs.block is None)
        if not (axes := pair_with_inputs(share.labels, inputs.names) if tells else None):
            axes = _in_order(share.labels, inputs.names, ordered)
            if tells and (stray := misplaced(share.labels, inputs.names)):
                doubt = f"{stray[0]!r} would go with {stray[1]!r}, in spite of its name"
                if not is_listed:
                    raise ValueError(f"by their order, {doubt}; {_ADVICE}")
                warn(f"the gradients were paired in their order, so {doubt}")
            elif tells and not is_listed and block is None:
                warn(f"the names of {listed(share.labels)} fit no input, so their order counts")
        found.append(dict(zip(axes, share.columns, strict=True)))
    return found


def _per_output(
    source: Table, groups: list[list[int]], inputs: Selection, outputs: Selection, ordered: bool
) -> list[_Share]:
    def shares(parts: Sequence[list[int]]) -> list[_Share]:
        return [_Share(part, Selection(source, part).names) for part in parts]

    chosen = Selection(source, list(dict.fromkeys(i for group in groups for i in group)))
    k, d = len(outputs.columns), len(inputs.columns)
    if len(chosen.columns) > k * d:  # those of other outputs may be among them
        pairs = zip(chosen.columns, outputs_named(chosen.owners, outputs.names), strict=True)
        own = [column for column, output in pairs if output is not None]
        chosen = Selection(source, own) if len(own) == k * d else chosen
    if k > 1 and (named := group_by_output(chosen.owners, outputs.names)):
        return shares([[chosen.columns[position] for position in group] for group in named])
    blocks = _whole_arrays(chosen)
    if _has_axis_of_outputs(blocks, inputs, outputs):
        return _along_first_axis(source, blocks, inputs, outputs)
    if k == 1 or len(groups) == k:
        return shares(groups if k > 1 else [chosen.columns])
    if ordered and len(chosen.columns) % k == 0:
        return shares(np.reshape(chosen.columns, (k, -1)).tolist())
    raise ValueError(
        f"cannot tell which gradient columns belong to which of {listed(outputs.names)}; give "
        "--gradients one pattern for each output"
    )


def _whole_arrays(chosen: Selection) -> dict[str, np.ndarray]:
    """The arrays that make up the selection; none if it has only a part of any."""
    blocks = {name: chosen.table.arrays.get(name) for name in dict.fromkeys(chosen.owners)}
    whole = {name: block for name, block in blocks.items() if block is not None}
    return whole if sum(block.size for block in whole.values()) == len(chosen.columns) else {}


def _has_axis_of_outputs(
    blocks: dict[str, np.ndarray], inputs: Selection, outputs: Selection
) -> bool:
    shapes, is_single = [np.squeeze(x).shape for x in blocks.values()], len(outputs.columns) == 1
    if is_single:  # whose derivatives in a grid of inputs have that grid's shape
        grids = [np.squeeze(x).shape for x in _whole_arrays(inputs).values()]
        return any(len(shape) > 1 and shape not in grids for shape in shapes)
    are_of_inputs = len(blocks) > 1 and pair_with_inputs([*blocks], inputs.names, by_number=False)
    return any(len(shape) > 1 for shape in shapes) or bool(are_of_inputs)


def _along_first_axis(
    source: Table, blocks: dict[str, np.ndarray], inputs: Selection, outputs: Selection
) -> list[_Share]:
    """Arrays of (runs, outputs, ...), as `gk.fit` takes them."""
    rows, count = np.arange(len(outputs.columns)), len(outputs.columns)
    # Outputs that were picked from one array keep their places in it.
    if (y := outputs.block) is not None and all(x.shape[:1] == (y.size,) for x in blocks.values()):
        rows, count = np.array(outputs.columns) - y.min(), y.size
    for name, block in blocks.items():
        if block.shape[:1] != (count,):
            n, d = len(source.cells), len(inputs.columns)
            raise ValueError(
                f"{name} in {source.path} has shape {(n, *block.shape)}; expected {(n, count, d)}: "
                f"runs, outputs, then inputs{'; it looks transposed' * (block.shape == (d, count))}"
            )
    labels = [label for name, block in blocks.items() for label in numbered(name, block.shape[1:])]
    columns = np.hstack([block.reshape(count, -1) for block in blocks.values()])
    return [_Share(own, labels) for own in columns[rows].tolist()]


def _in_order(gradients: list[str], inputs: list[str], ordered: bool) -> list[int]:
    if len(gradients) != len(inputs):
        raise ValueError(
            f"there are {len(gradients)} gradient columns for {len(inputs)} inputs, and their "
            "names do not say which belongs to which"
        )
    if not ordered:
        raise ValueError(
            f"cannot pair gradient columns such as {gradients[0]!r} with inputs such as "
            f"{inputs[0]!r} by name; {_ADVICE}"
        )
    return list(range(len(inputs)))
