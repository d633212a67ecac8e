"""Refuses a file whose table would not fit, before that is built."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ...support.memory import require_memory

# Room for 5,000 outputs, each with its derivatives in nearly 100 inputs.
MOST_COLUMNS = 500_000
# Bytes at the peak, which includes the arrays that a fit is given. A line and a column are each
# several Python objects, and a cell that is no number is one.
_PER_CHARACTER, _PER_LINE, _PER_COLUMN, _PER_NUMBER, _PER_WORD = 4, 200, 4000, 40, 100
_CHUNK_BYTES = 1 << 18  # which stay in the cache


@dataclass(frozen=True)
class Guard:
    path: Path
    limit_gb: float | None

    def check(
        self,
        *,
        characters: float = 0,
        lines: float = 0,
        numbers: float = 0,
        words: float = 0,
        columns: int = 0,
        cause: str = "",
        is_partial: bool = False,
    ) -> None:
        if columns > MOST_COLUMNS:
            raise TooManyColumns(
                f"{self.path} has {columns:,} columns{cause}; a table may have {MOST_COLUMNS:,}"
            )
        size = _PER_CHARACTER * characters + _PER_LINE * lines + _PER_COLUMN * columns
        size += _PER_NUMBER * numbers + _PER_WORD * words
        job = f"unpacking {self.path} into a table{cause}"
        require_memory(size / 8, self.limit_gb, job, "fewer rows or columns", is_partial)

    def whole(self, stream: IO[bytes]) -> io.BytesIO:
        """Of a pipe or a compressed file, neither of which declares its size reliably."""
        kept = io.BytesIO()
        while chunk := stream.read(_CHUNK_BYTES):
            self.check(characters=kept.tell() + len(chunk), is_partial=True)
            kept.write(chunk)
        kept.seek(0)
        return kept

    def check_text(self, file: IO[bytes]) -> None:
        """Short lines cost far more than their bytes."""
        file.seek(0)
        size = lines = 0
        while chunk := file.read(_CHUNK_BYTES):
            # One wide character makes Python hold its whole line in up to four bytes for each.
            size += len(chunk) * (1 if chunk.isascii() else 2)
            codes = np.frombuffer(chunk, np.uint8)
            lines += max(int(np.count_nonzero(codes == end)) for end in b"\n\r")
            self.check(characters=size, lines=lines, is_partial=True)


class TooManyColumns(ValueError):
    """A table was refused for its width."""
