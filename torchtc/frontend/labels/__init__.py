"""What labels say about data: dates, names of axes, the keys of a table, declared codes. Files and frames share it."""
