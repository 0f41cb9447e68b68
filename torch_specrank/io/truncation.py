"""Whether a video file was cut short, going by the sizes that its own parts declare.

FFmpeg takes the end of a cut file for the end of the video. Counts and durations can't settle it,
since edit lists, dropped frames and longer audio change them in intact files.
"""

import struct
from pathlib import Path
from typing import BinaryIO

TRUNCATED = "the file is truncated: it ends before its header says."
_MP4_BOXES = {b"ftyp", b"moov", b"mdat", b"moof", b"mfra", b"sidx", b"free", b"wide", b"skip"}
_EBML, _SEGMENT, _CLUSTER = 0x1A45DFA3, 0x18538067, 0x1F43B675
_RIFF_SLACK = 8  # some writers count the chunk's own header
_TS_SYNC, _TS_PACKETS = b"G" * 4, {188: 0, 192: 4}  # sizes, and where the sync byte lies
_ASF_HEADER, _ASF_DATA = bytes.fromhex("3026b2758e66cf11"), bytes.fromhex("3626b2758e66cf11")


def is_cut(path: Path) -> bool | None:
    """``None`` if the format doesn't tell."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(1024)
        if head[4:8] in _MP4_BOXES:
            return _mp4_is_cut(file, size)
        if int.from_bytes(head[:4], "big") == _EBML:
            return _matroska_is_cut(file, size)
        if head[:4] == b"RIFF" and head[8:12] == b"AVI ":
            return _avi_is_cut(file, size)
        if head[:8] == _ASF_HEADER:
            at = int.from_bytes(head[16:24], "little")
            data = _read(file, at, 24)
            return data[:8] != _ASF_DATA or at + int.from_bytes(data[16:], "little") > size
    for packet, sync in _TS_PACKETS.items():
        if head[sync::packet][:4] == _TS_SYNC and size % packet:
            return True
    return None


def _read(file: BinaryIO, at: int, count: int) -> bytes:
    file.seek(min(at, 2**40))
    return file.read(count)


def _mp4_is_cut(file: BinaryIO, size: int) -> bool | None:
    at, kinds, last = 0, set[bytes](), b""
    while len(header := _read(file, at, 16)) >= 8:
        length, kind = struct.unpack(">I4s", header[:8])
        length = int.from_bytes(header[8:].ljust(8, b"\xff"), "big") if length == 1 else length
        if kind not in _MP4_BOXES and not 8 <= length <= size - at:
            break  # cameras append padding, or notes of their own
        if length < 8:  # it runs to the end of the file, wherever that is
            return None if b"moov" in kinds else True
        at, last = at + length, kind
        kinds.add(kind)
    lacks_fragment = last == b"moof" or (b"moof" in kinds and 0 < size - at < 8)
    return at > size or lacks_fragment or not {b"moov", b"mdat"} <= kinds


def _matroska_is_cut(file: BinaryIO, size: int) -> bool | None:
    at = 0
    while at < size:
        header = _read(file, at, 12).ljust(12, b"\xff")
        name_width = 9 - header[0].bit_length()
        if name_width > 4 or not header[name_width]:
            return None  # damage, not an element
        width = 9 - header[name_width].bit_length()
        name, unknown = int.from_bytes(header[:name_width], "big"), 2 ** (7 * width) - 1
        length = int.from_bytes(header[name_width : name_width + width], "big") & unknown
        at += name_width + width
        if length == unknown and name in (_SEGMENT, _CLUSTER):
            continue  # written live, so only the parts inside have sizes
        at += length
        if name == _SEGMENT:
            break
    return at > size


def _avi_is_cut(file: BinaryIO, size: int) -> bool | None:
    at = 0
    while (header := _read(file, at, 8))[:4] == b"RIFF":
        length = int.from_bytes(header[4:], "little")
        if length in (0, 2**32 - 1):  # written to a pipe, or never finished
            return None
        at += 8 + length + length % 2
    return at > size + _RIFF_SLACK
