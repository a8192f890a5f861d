"""CAN logs, streamed."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import can

from tocsin_drivers.block import Block
from tocsin_drivers.canbus import LOG_SUFFIXES, WRITTEN_SUFFIXES
from tocsin_drivers.canbus.align import Aligner
from tocsin_drivers.canbus.dbc import Channel
from tocsin_drivers.canbus.decode import Decoder
from tocsin_drivers.canbus.frames import Frames, describe_ids
from tocsin_drivers.errors import InputError, reading
from tocsin_drivers.files import Progress, format_suffix, open_bytes, open_text

_BATCH = 8192


def read_logs(
    paths: Sequence[Path],
    channels: Sequence[Channel],
    rate_hz: float,
    counts: Counter[str],
    progress: Progress | None = None,
) -> Iterator[Block]:
    """The chosen signals of logs that follow one another, as one stream where their times join."""
    aligner = Aligner([channel.modulus for channel in channels], rate_hz, counts, bulk=True)
    for path in paths:
        decoder = Decoder(channels, counts)
        before = counts.copy()
        readings = 0
        for frames in read_frames(path, counts, progress):
            decoded = decoder.decode(frames)
            readings += len(decoded)
            for part in aligner.portions(decoded):
                yield from aligner.push(part)
        if not readings:
            raise InputError(f"{path}: {_why_nothing(decoder, counts - before)}")
        if (surplus := counts["surplus_frames"] - before["surplus_frames"]) > readings / 5:
            raise InputError(
                f"{path}: {surplus / readings:.0%} of its readings come faster than "
                f"{rate_hz:g} Hz, so they were not used; check rate_hz, and that the log "
                "holds one bus, with absolute time stamps"
            )
    yield from aligner.flush()


def _why_nothing(decoder: Decoder, counts: Counter[str]) -> str:
    if not counts["frames"]:
        example = "(1700000000.000000) can0 101#0B028403800038B3"
        hint = f"; a candump -l line looks like {example}" if counts["malformed_lines"] else ""
        return f"holds no CAN frames{hint}"
    if counts["short_frames"]:
        return "its frames are shorter than the DBC says; check the source's dbc"
    found = describe_ids(list(decoder.other_ids)) or "only error and remote frames"
    return (
        f"holds none of the configured frames ({describe_ids(decoder.ids.tolist())}), "
        f"but {found}; check the source's dbc and signals"
    )


def read_frames(
    path: Path, counts: Counter[str], progress: Progress | None = None
) -> Iterator[Frames]:
    suffix = format_suffix(path)
    with reading(path, f"a {suffix} CAN log"):
        if suffix == ".log":
            from tocsin_drivers.canbus.candump import read_candump  # brings in numba

            with open_bytes(path, progress) as file:
                yield from read_candump(file, counts)
        elif suffix in (".asc", ".trc", ".csv"):
            with open_text(path, progress) as text:
                if suffix == ".asc":
                    yield from _batches(can.ASCReader(text, relative_timestamp=False))
                else:
                    reader = can.TRCReader if suffix == ".trc" else can.CSVReader
                    yield from _batches(reader(text))
        elif suffix in (".blf", ".mf4"):
            with open_bytes(path, progress) as file:
                try:
                    messages = can.BLFReader(file) if suffix == ".blf" else can.MF4Reader(file)
                except NotImplementedError:
                    raise InputError(f"{path}: MF4 logs need Tocsin's `mf4` extra") from None
                yield from _batches(messages)
                if isinstance(messages, can.BLFReader) and _is_cut(path, messages.file_size):
                    raise InputError(f"{path}: is cut short; the frames before the cut were used")
        elif suffix == ".db":
            path.stat()  # SQLite would create a missing file
            with can.SqliteReader(path) as database:
                yield from _batches(database)
        else:
            known = ", ".join(LOG_SUFFIXES)
            raise InputError(f"{path}: unknown format; a CAN log's name ends in one of {known}")


def _is_cut(path: Path, promised_bytes: int) -> bool:
    return path.suffix.lower() == ".blf" and path.stat().st_size < promised_bytes


def _batches(reader: Iterable[can.Message]) -> Iterator[Frames]:
    messages = iter(reader)
    while batch := list(itertools.islice(messages, _BATCH)):
        yield Frames.of(batch)


def write_log(path: Path, batches: Iterable[Frames]) -> None:
    """Write frames in the format that the name asks for."""
    if format_suffix(path) not in WRITTEN_SUFFIXES:
        raise InputError(f"{path}: a CAN log's name ends in one of {', '.join(WRITTEN_SUFFIXES)}")
    try:
        writer = can.Logger(path)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    with writer:
        for frames in batches:
            for message in frames.messages():
                message.channel = 0
                writer.on_message_received(message)
