"""Bytes as text."""

_UNICODE = ("ascii", "utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
#: Text in a code page that nobody has named is taken as this one, which gives its bytes back when it is written.
WESTERN = "cp1252"


def encoding_of(content: bytes) -> str | None:
    """The form of Unicode that some text is in, or ``None``. A few words do not tell one code page from another."""
    import chardet

    found = chardet.detect(content, include_encodings=_UNICODE, max_bytes=len(content) + 1, no_match_encoding=None)
    return found["encoding"] and found["encoding"].replace("ascii", "utf-8")


def text_of(content: str | bytes) -> str:
    """A text from a file that does not say how it is encoded."""
    return content if isinstance(content, str) else content.decode(encoding_of(content) or WESTERN, "replace")
