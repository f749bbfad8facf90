"""Wrong readings: a quick look for the plainly wild ones, and a thorough search on request."""
