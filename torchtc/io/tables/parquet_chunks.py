"""Copying a Parquet file with some of its columns taken from another.

Arrow has no type for much that Parquet stores, such as dates in 96 bits, so what it reads it cannot write back. Here
the chunks of the other columns are copied as bytes, and only the offsets in the footer change.
"""

import io
import json
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

from torchtc.io.tables import thrift

# The numbers of the fields in parquet.thrift: of the file, a schema element, a row group, a chunk and its metadata.
_SCHEMA, _GROUPS, _NOTES, _WRITER, _ORDERS = 2, 4, 5, 6, 7
_TYPE, _LENGTH, _REPETITION, _NAME, _CHILDREN, _FIELD_ID = 1, 2, 3, 4, 5, 9
_CHUNKS, _GROUP_SIZE, _ROWS, _SORTING, _GROUP_START, _GROUP_STORED = 1, 2, 3, 4, 5, 6
_FILE_OFFSET, _METADATA, _PAGE_OFFSETS, _PAGE_STATISTICS = 2, 3, 4, 6
_SIZE, _STORED, _PAGES, _BLOOM_FILTER = 6, 7, (9, 10, 11), 14
# Before release 1.3, parquet-mr left a dictionary's header, of at most this size, out of a chunk's length.
_OLD_WRITER, _DICTIONARY_HEADER = rb"parquet-mr( version 1\.[0-2]\.|$)", 100


def leaves_of(content: bytes) -> list[int]:
    """For each column of the table, the number of its first chunk in a row group. Nested columns have several."""
    return [leaf for _, leaf in _columns(_footer(content)[_SCHEMA])]


def write_spliced(file: BinaryIO, old: bytes, new: bytes, columns: list[int], *, retyped: bool) -> None:
    """Write the file ``old`` with its ``columns`` replaced by all those of ``new``, which has the same row groups.

    If they are ``retyped``, they hold floats, whatever Arrow and pandas have noted among the metadata.
    """
    footer, fresh = _footer(old), _footer(new)
    places, replaced = list(_columns(footer[_SCHEMA])), {}
    for k, column in enumerate(columns):
        place, leaf = places[column]
        element, replaced[leaf] = fresh[_SCHEMA][1 + k], k
        if retyped or any(footer[_SCHEMA][place].get(field) != element.get(field) for field in (_TYPE, _LENGTH)):
            element.take(_FIELD_ID, footer[_SCHEMA][place])
            footer[_SCHEMA][place] = element
        footer[_SCHEMA][place][_REPETITION] = element[_REPETITION]
        if _ORDERS in footer and _ORDERS in fresh:
            footer[_ORDERS][leaf] = fresh[_ORDERS][k]
    if retyped and _NOTES in footer:
        footer[_NOTES][:] = [note for note in footer[_NOTES] if note[1] != b"ARROW:schema"]
        names = {element[_NAME].decode() for element in fresh[_SCHEMA][1:]}
        for note in (note for note in footer[_NOTES] if note[1] == b"pandas"):
            note[2] = _as_floats(note[2], names)
    footer[_GROUPS][:] = [group for group in footer[_GROUPS] if group[_ROWS]]
    slack, moved = _DICTIONARY_HEADER if re.match(_OLD_WRITER, footer.get(_WRITER, b"")) else 0, []
    file.write(b"PAR1")
    for number, group in enumerate(footer[_GROUPS]):
        start, chunks = file.tell(), group[_CHUNKS]
        for leaf in range(len(chunks)):
            chunks[leaf] = fresh[_GROUPS][number][_CHUNKS][replaced[leaf]] if leaf in replaced else chunks[leaf]
            source = new if leaf in replaced else old
            moved.append((chunks[leaf], source, _copy_chunk(file, source, chunks[leaf], slack)))
        group[_GROUP_SIZE] = sum(chunk[_METADATA][_SIZE] for chunk in chunks)
        group.put_offset(_GROUP_START, start)
        group.put_offset(_GROUP_STORED, file.tell() - start)
        if any(order[1] in replaced for order in group.get(_SORTING, ())):
            del group[_SORTING]
    for chunk, source, shift in moved:
        _copy_indexes(file, source, chunk, shift)
    ending = thrift.encoded(footer)
    file.write(ending + len(ending).to_bytes(4, "little") + b"PAR1")


def _footer(content: bytes) -> Any:
    return _struct_at(content, len(content) - 8 - int.from_bytes(content[-8:-4], "little"))[0]


def _struct_at(content: bytes, place: int) -> tuple[Any, int]:
    """A struct, and where it ends."""
    stream = io.BytesIO(content)
    stream.seek(place)
    return thrift.read(stream), stream.tell()


def _columns(schema: list[Any]) -> Iterator[tuple[int, int]]:
    """Each column's place in the schema, which lists a tree depth first, and the number of its first leaf."""
    leaf = below = 0
    for place, element in enumerate(schema[1:], 1):
        if not below:
            yield place, leaf
        below = max(below - 1, 0) + element.get(_CHILDREN, 0)
        leaf += not element.get(_CHILDREN) and _TYPE in element


def _copy_chunk(file: BinaryIO, source: bytes, chunk: Any, slack: int) -> int:
    """Returns how far the chunk has moved."""
    metadata = chunk[_METADATA]
    pages = [field for field in _PAGES if metadata.get(field)]
    start = min(metadata[field] for field in pages)
    shift = file.tell() - start
    file.write(memoryview(source)[start : start + metadata[_STORED] + slack])
    for field in pages:
        metadata[field] += shift
    chunk.put_offset(_FILE_OFFSET, start + shift)
    return shift


def _copy_indexes(file: BinaryIO, source: bytes, chunk: Any, shift: int) -> None:
    """The length of an index is in the field after its offset."""
    metadata = chunk[_METADATA]
    if _BLOOM_FILTER in metadata:
        header, end = _struct_at(source, start := metadata[_BLOOM_FILTER])
        metadata[_BLOOM_FILTER] = file.tell()
        file.write(source[start : end + header[1]])
    for field in (_PAGE_STATISTICS, _PAGE_OFFSETS):
        if field in chunk:
            index = _struct_at(source, chunk[field])[0]
            for page in index[1] if field == _PAGE_OFFSETS else ():
                page[1] += shift
            chunk[field], chunk[field + 1] = file.tell(), file.write(thrift.encoded(index))


def _as_floats(note: bytes, names: set[str]) -> bytes:
    """The note of pandas on its dtypes, in which some columns have become floats."""
    content = json.loads(note)
    for column in content.get("columns", ()):
        if column.get("field_name") in names:
            column.update(pandas_type="float64", numpy_type="float64", metadata=None)
    return json.dumps(content).encode()
