"""One progress bar for a job, however many loops it runs."""

from __future__ import annotations

from typing import Any, NamedTuple


class Progress(NamedTuple):
    """A ``share`` of a job's bar. Without a bar it does nothing."""

    bar: Any = None
    share: float = 1.0

    @staticmethod
    def start(wanted: bool) -> Progress:
        """The whole of a new bar, if one is wanted."""
        if not wanted:
            return Progress()
        from tqdm.auto import tqdm

        return Progress(tqdm(total=1.0, desc="Completing", leave=False, bar_format="{l_bar}{bar}| {elapsed}"))

    def part(self, share: float) -> Progress:
        """A share of this share."""
        return Progress(self.bar, self.share * share)

    def advance(self, share: float = 1.0) -> None:
        """Note that ``share`` of this part is done."""
        if self.bar is not None:
            self.bar.update(max(0.0, min(self.share * share, 0.999 - self.bar.n)))

    def close(self) -> None:
        """Take the bar off the screen."""
        if self.bar is not None:
            self.bar.close()
