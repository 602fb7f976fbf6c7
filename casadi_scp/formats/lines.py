"""Fields, numbers and tables from the lines of a file, with errors that name the line."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import ModelError
from ..model.memory import require_room_for_model
from . import limits

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

_COMMENT_MARKS = '"*#%\u201c\u201d'
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_FORTRAN_EXPONENT = re.compile(r"[dD](?<=[0-9.].)(?=[+-]?[0-9])")
# L= and @0:POW are cones of CBF.
_ATTACHED_LABEL = re.compile(r'#|"|=(?<![Ll]=)|(?<=[0-9])[:;](?=\s*(?!POW)[^\W\d]|\s*$)')
# A label has a word or a comment mark before any digit. That word must not be a value or the rest of one.
_LABEL = re.compile(
    rf"(?![+-]?(?:nan|inf|infinity|[ed][+-]?[0-9]+)(?:\s|$))\W*?(?:[^\W\d]|[!{_COMMENT_MARKS}]|//|$)", re.I
)
_BATCH = 4096  # lines; an unusual line sends only its own batch down the slow path
_LONGEST_PLAIN_LINE = 1000


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


class Lines:
    """A cursor over the lines that are neither blank nor comments."""

    def __init__(self, text: str, name: str) -> None:
        self._name = name
        for mark in "{}(),":
            text = text.replace(mark, " ")
        stripped = list(map(str.strip, _FORTRAN_EXPONENT.sub("e", text).split("\n")))
        kept = [line != "" and line[0] not in _COMMENT_MARKS for line in stripped]
        self._lines = [line for line, keep in zip(stripped, kept, strict=True) if keep]
        self._numbers = np.flatnonzero(kept) + 1
        self.position = 0

    @property
    def remaining(self) -> int:
        return len(self._lines) - self.position

    @property
    def number(self) -> int:
        """The file's number for the line read last."""
        return int(self._numbers[self.position - 1]) if self.position else 1

    def error(self, cause: str, line: int | None = None) -> ModelError:
        return ModelError(f"{self._name}, line {line or self.number}: {cause}")

    def peek(self, most: int) -> list[str]:
        """Up to `most` words of the next line, and then its rest as one more."""
        if not self.remaining:
            return []
        return _ATTACHED_LABEL.split(self._lines[self.position], maxsplit=1)[0].split(None, most)

    def fields(self, count: int, what: str) -> list[str]:
        """The next line, which must hold `count` words and at most a label after them."""
        words = self._take(count, what)
        if len(words) < count:
            raise self._unexpected(what)
        return words

    def words(self, count: int, what: str) -> tuple[list[str], Integers]:
        """The next `count` words, however many lines they take, and the line of each."""
        start, lengths = self.position, []
        words: list[str] = []
        while len(words) < count:
            if not self.remaining:
                raise self.error(f"the file ends after {len(words)} of {what}. Is it truncated?")
            taken = self._take(count - len(words), what)
            words += taken
            lengths.append(len(taken))
        return words, np.repeat(self._numbers[start : self.position], lengths)

    def numbers(self, count: int, what: str) -> tuple[Floats, Integers]:
        """The next `count` numbers, and the line of each."""
        words, places = self.words(count, what)
        if not all(map(_NUMBER.fullmatch, words)):
            k = next(k for k, word in enumerate(words) if not is_number(word))
            raise self.error(f"{quote(words[k])} is not a number. Expected {what}.", places[k])
        values = np.array(words, dtype=float)
        self._require_finite(values, places)
        return values, places

    def size(self, word: str, what: str, least: int = 0, line: int | None = None) -> int:
        """`word` as a size that a header announces."""
        if is_number(word) and abs(float(word)) > limits.MOST_ITEMS:
            raise self.error(f"{what} is {quote(word)}, beyond the limit of {limits.MOST_ITEMS:,}.", line)
        if not is_number(word) or not float(word).is_integer():
            raise self.error(f"{what} must be a whole number, but is {quote(word)}.", line)
        if float(word) < least:
            raise self.error(f"{what} must be at least {least}, but is {quote(word)}.", line)
        return int(float(word))

    def count(self, what: str, least: int = 0) -> int:
        """A size that has a line to itself."""
        return self.size(self.fields(1, what)[0], what, least)

    def require_within_limit(self, total: int, what: str, line: int | None = None) -> None:
        if total > limits.MOST_ITEMS:
            raise self.error(f"this makes {total:,} {what}, beyond the limit of {limits.MOST_ITEMS:,}.", line)

    def require_room(self, variables: int, rows: int) -> None:
        """For the sizes announced so far, and an entry on each line of the file."""
        try:
            require_room_for_model(variables, rows, len(self._lines))
        except ModelError as error:
            raise self.error(str(error)) from None

    def table(self, count: int, columns: Sequence[str], what: str) -> Table:
        """The next `count` lines, each with one number for each of `columns`."""
        start, available = self.position, min(count, self.remaining)
        layout = f"{what} ({', '.join(columns)})"
        batches = [self._batch(min(_BATCH, available - k), len(columns), layout) for k in range(0, available, _BATCH)]
        if available < count:
            raise self.error(f"the file ends where {what} should follow, after {available} of them. Is it truncated?")
        cells, places = np.vstack([np.empty((0, len(columns))), *batches]), self._numbers[start : self.position]
        self._require_finite(np.abs(cells).max(axis=1), places)
        return Table(self, tuple(columns), cells, places)

    def _batch(self, count: int, width: int, what: str) -> Floats:
        lines = self._lines[self.position : self.position + count]
        if max(map(len, lines)) <= _LONGEST_PLAIN_LINE:
            with suppress(ValueError):
                cells = np.loadtxt(lines, comments=None, ndmin=2)
                if cells.shape == (count, width):
                    self.position += count
                    return cells
        return np.array([self._row(width, what) for _ in lines], dtype=float)

    def _row(self, width: int, what: str) -> list[str]:
        words = self.fields(width, what)
        for word in words:
            if not is_number(word):
                raise self.error(f"{quote(word)} is not a number. Expected {what}.")
        return words

    def _take(self, most: int, what: str) -> list[str]:
        if not self.remaining:
            raise self.error(f"the file ends where {what} should follow. Is it truncated?")
        words = self.peek(most)
        self.position += 1
        if len(words) > most and not _LABEL.match(words[most]):
            hint = " Check the sizes above it, and write decimals with a point."
            raise self.error(f"{quote(words[most])} is left over after {what}.{hint}")
        return words[:most]

    def _unexpected(self, what: str) -> ModelError:
        hint = "" if self.remaining else " Is the file truncated?"
        return self.error(f"expected {what}, but found {quote(self._lines[self.position - 1])}.{hint}")

    def _require_finite(self, values: Floats, places: Integers) -> None:
        if (k := first(~(np.abs(values) <= limits.LARGEST_VALUE))) is not None:
            raise self.error(f"numbers must be finite and at most {limits.LARGEST_VALUE:g} in magnitude.", places[k])


@dataclass(frozen=True)
class Table:
    """Entries of one line each: indices, and then a value."""

    lines: Lines
    columns: tuple[str, ...]
    cells: Floats
    places: Integers

    @property
    def values(self) -> Floats:
        return self.cells[:, -1]

    def error(self, entry: int, cause: str) -> ModelError:
        return self.lines.error(cause, self.places[entry])

    def indices(self, column: str, lowest: int, highest: int | Integers) -> Integers:
        """A column of whole numbers within their range, whose end may differ from entry to entry."""
        cells = self.cells[:, self.columns.index(column)]
        if (k := first(cells != np.floor(cells))) is not None:
            raise self.error(k, f"the {column} index must be a whole number, but is {cells[k]:.15g}.")
        if (k := first((cells < lowest) | (cells > highest))) is not None:
            end = np.broadcast_to(highest, cells.shape)[k]
            allowed = f"it must be from {lowest} to {end}" if end >= lowest else f"the file declares no {column}"
            raise self.error(k, f"the {column} index {cells[k]:.15g} is out of range: {allowed}.")
        return cells.astype(np.int64)

    def require_distinct(self, keys: Integers) -> None:
        """Some programs add repeated entries and others keep the last, so a file with them has no one meaning."""
        earlier, later = repeats(keys)
        if later.size:
            advice = "Give each entry once, and in a matrix from one triangle only."
            raise self.error(later[0], f"this entry repeats the one on line {self.places[earlier[0]]}. {advice}")


def first(mask: NDArray[np.bool_]) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def repeats(keys: Integers) -> tuple[Integers, Integers]:
    """The pairs of successive positions that hold the same key, in the order of the later ones."""
    order = np.argsort(keys, kind="stable")
    (same,) = np.nonzero(np.diff(keys[order]) == 0)
    same = same[np.argsort(order[same + 1])]
    return order[same], order[same + 1]
