"""The vocabulary: observations, layouts, masks, terms, weights and solutions."""
