"""Copyright notices and comments, which go with the data into every format that has a place for them.

A document has them in its ``notes``, as texts by name. The usual names are those of PNG.
"""

from collections.abc import Mapping
from typing import Any

from torchtc.io.encoding import text_of

Notes = dict[str, str]
#: The tags of TIFF and EXIF. Other notes join the description.
TAGS = {"Description": 270, "Author": 315, "Copyright": 33432}


def of(**texts: Any) -> Notes:
    """Those of the texts, as strings or as bytes, that say something."""
    decoded = {name: text_of(text).strip("\0 \r\n") for name, text in texts.items() if isinstance(text, str | bytes)}
    return {name: text for name, text in decoded.items() if text}


def merged(*parts: Notes) -> Notes:
    """Several sets of notes as one, with no text twice under a name."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: "\n".join(dict.fromkeys(part[name] for part in parts if name in part)) for name in names}


def joined(notes: Notes) -> str:
    """All of them as one text, for a format that has only a comment."""
    return "\n".join(text if name == "Comment" else f"{name}: {text}" for name, text in notes.items())


def fitted(notes: Notes, places: Mapping[str, Any]) -> dict[Any, str]:
    """The notes by the ``places`` that a format has for some names. The first takes all the others too."""
    first, *named = places
    rest = {name: text for name, text in notes.items() if name not in named}
    texts = {first: rest[first] if list(rest) == [first] else joined(rest)} | {own: notes.get(own) for own in named}
    return {places[name]: text for name, text in texts.items() if text}


def lacking(notes: Notes, found: Notes) -> list[str]:
    """The names of the notes whose words are not among those ``found``, for a message."""
    words = " ".join(" ".join(found.values()).split())
    return [f"{name.lower()} text" for name, text in notes.items() if " ".join(text.split()) not in words]
