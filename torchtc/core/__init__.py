"""The vocabulary: observations, layouts, masks and their gaps, terms, and solutions."""
