"""What the reader of a book has to say about it."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    """`notes` tell what was assumed or left out. `warnings` cast doubt on a price or a size."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
