"""All that ``effort`` changes, besides the rows of the candidates' table that it reaches."""

import math
from typing import NamedTuple

FAST, BALANCED, BEST = range(3)


class Effort(NamedTuple):
    """How hard ``auto`` tries.

    Attributes:
        level: Rows of the table up to this level are tried.
        held_out: The number of entries to hold out.
        folded_work: Further folds are added while their entries, times the candidates' cost, stay under this.
        fibre_folds: The least number of folds where whole fibres are missing, since a few make most of the error.
        small: Below this many entries, another candidate costs little.
        crop: A factor on the size of the crops by which a large sample is judged.
        crops: The most of them for one sample.
        screens: Whether candidates are skipped or stopped where the best one so far leaves them no room.
        contending: In a race, a candidate stays if its error is within this factor of the best.
        least_gain: On a large sample, it must also beat every cheaper one by this factor.
        doubt: And it must beat the cheapest by so many standard errors.
        rounds: Those of ``nonlocal``, on densely observed data.
        picture_tol: The tolerance of ``smooth`` on a photograph, or on scattered gaps in a picture, if not its own.
        footprint: As for any model.
        last_turn: Rows of the table with a later turn are not tried.
        warns: Whether to say so where the trial is not like the real gaps.
    """

    level: int
    held_out: int
    folded_work: float
    fibre_folds: int
    small: float
    crop: float
    crops: int
    screens: bool
    contending: float
    least_gain: float
    doubt: float
    rounds: int
    picture_tol: float | None
    footprint: int
    last_turn: float = math.inf
    warns: bool = True


EFFORTS = {
    "fast": Effort(FAST, 2000, 2e5, 1, 1e5, 0.6, 1, True, 1.1, 1.02, 2, 0, 1e-2, 60),
    "balanced": Effort(BALANCED, 2000, 2e6, 5, 1e5, 1, 4, True, 1.1, 1.02, 0, 8, None, 130),
    "best": Effort(BEST, 4000, 1e7, 5, math.inf, 4, 4, False, 1.18, 0, 0, 16, None, 130),
}
