"""The schedules of ``nonlocal`` that ``auto`` uses.

Each config in ``configs/paces`` starts from a plain schedule, and trains it on photographs. The trained one
stands here if it scores better on data that neither saw. A series cannot be trained on photographs.
"""

from torchtc.models.smooth.nonlocal_ import Pace

SERIES = Pace(momenta=(0.7,))
SPARSE = Pace((0.45, 0.07), (0.7,))
SPARSE_AFTER_NETWORK = Pace((0.25, 0.08), (0.7,), steps=5, stride=8)

# These are trained.
THUMBNAIL = Pace((0.285, 0.101, 0.091, 0.107), (0.85, 0.85, 0.678, 1.23), steps=5, members=96)
DENSE_AFTER_NETWORK = Pace(
    (0.33, 0.158, 0.136, 0.106, 0.109), (0.85, 0.85, 0.471, 0.5, 0.371), steps=5, stride=9, members=120
)
DENSE = Pace(
    (0.572, 0.371, 0.257, 0.172, 0.159, 0.1, 0.087, 0.071), (0.5, 0.5, 0.443, 0.497, 0.541, 0.613, 0.669, 0.801)
)
FEW_GAPS = Pace(
    (0.956, 0.33, 0.283, 0.172, 0.128, 0.104, 0.099, 0.091),
    (0.7, 0.7, 0.434, 0.642, 0.656, 0.74, 0.814, 0.769),
    steps=6,
    stride=5,
    reach=10,
    on_gaps=True,
)
