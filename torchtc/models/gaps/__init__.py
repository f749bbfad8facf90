"""Statistics of gaps: their kinds and depths, and held-out entries that imitate them."""
