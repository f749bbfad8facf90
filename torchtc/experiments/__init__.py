"""Experiments: every method on every kind of damage to every data set, as ``torchtc run`` does them."""
