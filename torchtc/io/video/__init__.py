"""MP4, MOV, MKV, AVI and Y4M, through PyAV."""

from torchtc import checks
from torchtc.io.document import Document, Format
from torchtc.io.records import Content
from torchtc.io.video.frames import check_frames
from torchtc.io.video.reading import read, read_notes
from torchtc.io.video.reading_back import entries, parts
from torchtc.io.video.writing import write


def _check(document: Document, suffix: str) -> None:
    checks.optional("av", "video")
    check_frames(document, suffix, deep=True)


_ISO = rb"....(ftyp|moov|mdat|free|wide|skip)"
_ALL = (Content.SOUND, Content.TIMING, Content.COLOUR_TAGS, Content.NOTES)
_FUNCTIONS = read, write, _check, entries, parts
FORMATS = [
    Format("MP4", (".mp4", ".m4v"), _ISO, *_FUNCTIONS, holds=_ALL, notes=read_notes),
    Format("MOV", (".mov",), _ISO, *_FUNCTIONS, holds=_ALL, notes=read_notes),
    Format("MKV", (".mkv",), rb"\x1aE\xdf\xa3", *_FUNCTIONS, holds=_ALL, notes=read_notes),
    Format("AVI", (".avi",), rb"RIFF....AVI ", *_FUNCTIONS, holds=(Content.SOUND, Content.NOTES), notes=read_notes),
    Format("Y4M", (".y4m",), rb"YUV4MPEG2", *_FUNCTIONS),
]
