"""Files on which a library does other than one would expect, each with the right value."""
