"""What each axis of a sample means."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchtc.checks import OptionError, number

_MEANINGS = "B batch, C colour, H W D space, T time, S spectrum, X unordered, V variables, ? unknown"
UNLABELLED = "?"
_MOST_COLOURS = 4

Spacing = Sequence[float | None] | None


def parse(letters: str | None, *, batch: bool = False) -> str | None:
    """Check a layout string; ``batch`` says whether it may hold a ``B``."""
    if letters is None:
        return None
    if not isinstance(letters, str) or not letters or set(letters.upper()) - set("BCHWDTSXV?"):
        raise OptionError(f"layout must have one letter an axis ({_MEANINGS}), not {letters!r}.")
    letters = letters.upper()
    if any(letters.count(letter) > 1 for letter in "BHWDTSV"):
        raise OptionError(f"layout {letters!r} repeats a letter; only C, X and ? may repeat.")
    if "B" in letters and not batch:
        raise OptionError(f"A module's layout describes one sample: use {letters.replace('B', '')!r}, without B.")
    return letters


def parse_spacing(spacing: Spacing) -> tuple[float | None, ...] | None:
    """Check a ``spacing`` option: one distance a mode, or ``None`` for a mode that has none."""
    if spacing is None:
        return None
    return tuple(None if size is None else number("spacing", size, strict=True) for size in spacing)


class Layout(NamedTuple):
    """One letter and one length for each mode. An unlabelled mode counts as ordered."""

    letters: str
    shape: tuple[int, ...]
    #: The distance between entries along each mode, where it is known.
    spacing: tuple[float | None, ...] | None = None
    #: The user's number for each mode, if they have been permuted.
    origin: tuple[int, ...] | None = None
    #: The position of each entry along each mode, where they are uneven.
    positions: tuple[tuple[float, ...] | None, ...] | None = None

    @staticmethod
    def of(letters: str | None, shape: Sequence[int]) -> Layout:
        """The given layout, or a guess: a short axis beside a long one is colour."""
        if letters is None:
            any_long = any(size > _MOST_COLOURS for size in shape)
            letters = "".join(["C" if any_long and size <= _MOST_COLOURS else UNLABELLED for size in shape])
        if len(letters) != len(shape):
            raise OptionError(
                f"layout {letters!r} names {len(letters)} axes, but a sample has shape {tuple(shape)}. "
                "Give one letter an axis; modules take a batch, (B, *sample)."
            )
        return Layout(letters, tuple(shape))

    @staticmethod
    def plain(shape: Sequence[int]) -> Layout:
        """All modes alike, as hand-composed solvers see them."""
        return Layout(UNLABELLED * len(shape), tuple(shape))

    def at(self, coords: Mapping[int, tuple[float, ...]] | None) -> Layout:
        """The layout with positions along some modes, which are then ordered."""
        if not coords:
            return self
        order, letters = len(self.shape), list(self.letters)
        for mode, given in coords.items():
            if not -order <= mode < order or len(given) != self.shape[mode]:
                raise OptionError(
                    f"coords gives {len(given)} positions for axis {mode}, but a sample has shape {self.shape}."
                )
            if letters[mode] in "XV":
                raise OptionError(
                    f"coords gives positions for axis {mode}, which layout {self.letters!r} calls unordered."
                )
            letters[mode] = UNLABELLED if letters[mode] == "C" else letters[mode]
        positions = tuple([coords.get(mode, coords.get(mode - order)) for mode in range(order)])
        return self._replace(letters="".join(letters), positions=positions)

    def one_a_mode(self, name: str, values: Any) -> list[Any]:
        """An option that is one value for all modes, or one a mode in the user's order."""
        if not isinstance(values, list | tuple):
            return [values] * len(self.shape)
        if len(values) != len(self.shape):
            raise OptionError(f"{name} has {len(values)} entries, but samples have {len(self.shape)} modes.")
        return [values[mode] for mode in self.origin or range(len(values))]

    def permuted(self, modes: Sequence[int]) -> Layout:
        """The layout with its modes in the order ``modes``."""
        fields = self._replace(origin=self.origin or tuple(range(len(modes))))
        moved: list[Any] = [None if field is None else tuple([field[m] for m in modes]) for field in fields]
        return Layout("".join(moved[0]), *moved[1:])

    def merged(self, start: int, stop: int, letter: str) -> Layout:
        """The layout with the modes from ``start`` up to ``stop`` as one, which has length 1 if there are none."""
        shape = (*self.shape[:start], math.prod(self.shape[start:stop]), *self.shape[stop:])
        spacing = self.spacing and (*self.spacing[:start], None, *self.spacing[stop:])
        return Layout(self.letters[:start] + letter + self.letters[stop:], shape, spacing)

    def relabelled(self, modes: Sequence[int], letter: str) -> Layout:
        """The layout with ``letter`` on ``modes``."""
        return self._replace(letters="".join([letter if m in modes else old for m, old in enumerate(self.letters)]))

    @property
    def channels_last(self) -> list[int]:
        """An order of the modes with spectrum and colour at the end."""
        return sorted(range(len(self.shape)), key=lambda mode: "SC".find(self.letters[mode]))

    def modes(self, letters: str) -> tuple[int, ...]:
        """The modes longer than 1 that carry one of ``letters``."""
        return tuple([m for m, letter in enumerate(self.letters) if letter in letters and self.shape[m] > 1])

    @property
    def long(self) -> tuple[int, ...]:
        """The modes longer than 1."""
        return self.modes(self.letters)

    @property
    def smooth(self) -> tuple[int, ...]:
        """The modes along which neighbours are alike."""
        return self.modes("HWDTS" + UNLABELLED)

    @property
    def colour(self) -> tuple[int, ...]:
        """The colour modes."""
        return self.modes("C")

    @property
    def variables(self) -> int | None:
        """The mode whose slices each have their own unit, if there is one."""
        return next(iter(self.modes("V")), None)

    @property
    def within_variables(self) -> list[int]:
        """The dimensions of a batch along which the readings of one variable lie."""
        return [mode + 1 for mode in range(len(self.shape)) if mode != self.variables]

    @property
    def is_picture(self) -> bool:
        """Whether there are two or more smooth modes, and besides them only colour."""
        return len(self.smooth) > 1 and not self.modes("XV")

    @property
    def is_series(self) -> bool:
        """Whether there is one smooth mode, and it is not much shorter than all the others together."""
        return len(self.smooth) == 1 and 2 * self.shape[self.smooth[0]] ** 2 >= math.prod(self.shape)

    @property
    def plane(self) -> tuple[int, ...]:
        """The two modes that span a slice of the t-SVD; all others carry the tubes."""
        preference = "HW" + UNLABELLED + "XDTVSC"
        ranked = [m for letter in preference for m in self.modes(letter)]
        ranked += [m for m, size in enumerate(self.shape) if size == 1]
        return tuple(sorted(ranked[:2]))
