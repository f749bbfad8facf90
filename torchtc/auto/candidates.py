"""The models that ``auto`` may try on a sample."""

from __future__ import annotations

import math
from typing import NamedTuple

from torchtc.layout import UNLABELLED, Layout

# Beyond this many entries, a low-rank model's decompositions cost more than it is likely to give.
_LONGEST_SIDE = 2048


class Candidate(NamedTuple):
    """A registered model, and the layout under which it sees the data."""

    method: str
    layout: Layout

    def label(self, plain: Layout) -> str:
        """Its name, with any axes that it reads otherwise than ``plain`` does, in the user's numbering."""
        pairs = zip(self.layout.letters, plain.letters, plain.origin or range(len(plain.shape)), strict=True)
        changed = sorted((origin, letter) for letter, old, origin in pairs if letter != old)
        if not changed:
            return self.method
        return f"{self.method} ({f'axis {changed[0][0]} as a spectrum' if changed[0][1] == 'S' else 'no axis ordered'})"


def is_picture(layout: Layout) -> bool:
    """Whether the sample has two or more smooth modes, and besides them only colour."""
    return len(layout.smooth) > 1 and not layout.modes("X")


def candidates(layout: Layout, effort: str, *, holes: bool) -> list[Candidate]:
    """What to try, beginning with ``smooth`` under the layout as it is."""
    found = [Candidate("smooth", layout)]
    photograph = len(layout.smooth) == 2 and is_picture(layout)
    if len(layout.long) < 2 or (effort == "fast" and is_picture(layout)):
        return found
    if len(layout.smooth) > 2 and "S" not in layout.letters:
        found += [Candidate("smooth", layout.relabelled([mode], "S")) for mode in layout.modes(UNLABELLED)]
    if (
        layout.smooth
        and (not is_picture(layout) or math.prod(layout.shape) < 10**5)
        and not (photograph and layout.colour)
    ):
        found.append(Candidate("smooth", layout.relabelled(layout.smooth, "X")))
    methods = []
    if sorted(layout.shape)[-2] <= _LONGEST_SIDE:
        methods += ["tctv"] if layout.smooth and effort != "fast" else []
        methods += ["tnn", "halrtc"] if not is_picture(layout) or holes or effort == "best" else []
    if effort == "best" or not (photograph and layout.colour):
        methods += ["lratm"] if effort != "fast" or not layout.smooth else []
    return found + [Candidate(method, layout) for method in methods]
