"""What the caller asked of a reader, and what the reader decided."""

import dataclasses
from typing import Any


@dataclasses.dataclass
class Reading:
    """The options of `load`. A reader fills in those left as None that apply to its format."""

    format: str | None = None
    order: int | None = None
    listing: str | None = None
    base: int | None = None
    variable: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)

    def doubt(self, note: str) -> None:
        """Record a choice that the file left open. `load` warns of these."""
        self.notes.append(note)
        self.doubts.append(note)

    def summary(self) -> dict[str, Any]:
        """The part that users see."""
        return {name: getattr(self, name) for name in ("format", "listing", "base", "notes")}
