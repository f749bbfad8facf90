"""The schedules of ``nonlocal`` that ``auto`` uses."""

from torchtc.models.smooth.nonlocal_ import Pace

SERIES = Pace(momenta=(0.7,))
FEW_GAPS = Pace((0.5, 0.13), (0.7,), steps=6, stride=5, reach=10, on_gaps=True)
THUMBNAIL = Pace((0.3, 0.13), (0.85,), steps=5, members=110)
DENSE_AFTER_NETWORK = Pace((0.27, 0.13), (0.85,), steps=5, stride=9, members=120)
SPARSE_AFTER_NETWORK = Pace((0.25, 0.08), (0.7,), steps=5, stride=8)
DENSE = Pace()
SPARSE = Pace((0.45, 0.07), (0.7,))
