"""Models that fill an entry from its neighbours, or from similar patches."""
