"""Training unrolled models, as ``torchtc train`` does it."""
