"""What the caller asked of a reader, and what the reader decided."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

from jaxeig.formats.checks import quote


@dataclasses.dataclass
class Reading:
    """The options of `load`. A reader fills in those left as None that apply to its format."""

    format: str | None = None
    order: int | None = None
    listing: str | None = None
    base: int | None = None
    variable: str | None = None
    header: bool | None = None
    mixed: bool = False
    path: str | None = None  # of a file, for formats that come as several
    rivals: tuple[str, ...] = ()  # formats that detection did not rule out
    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)

    @property
    def first_index(self) -> int:
        """What the writer of the file calls the first coordinate."""
        matlab = (self.format or "").startswith(("toolbox", "octave")) or self.format == "mat"
        return int(matlab) if self.base is None else self.base

    def doubt(self, note: str) -> None:
        """Record a choice that the file left open. `load` warns of these."""
        if note not in self.doubts:
            self.notes.append(note)
            self.doubts.append(note)

    def choose(self, note: str, cure: str) -> None:
        """Record a choice, which is in doubt if there is a `cure`."""
        if cure:
            self.doubt(f"{note}; {cure}")
        else:
            self.notes.append(note)

    def skip(self, titles: Sequence[str], numbers: Sequence[int]) -> None:
        """Record the lines above the data."""
        for title, number in zip(titles, numbers, strict=False):
            self.notes.append(f"line {number} is a heading: {quote(title.strip())}")

    def warn(self, prefix: str = "") -> None:
        """Of each doubt, at the caller of the public function that calls this."""
        for doubt in self.doubts:
            warnings.warn(prefix + doubt, stacklevel=3)

    def summary(self) -> dict[str, Any]:
        """The part that users see."""
        return {name: getattr(self, name) for name in ("format", "listing", "base", "notes")}
