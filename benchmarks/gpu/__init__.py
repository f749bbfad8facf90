"""The check that the library is right and quick on a GPU: ``python -m benchmarks.gpu``."""
