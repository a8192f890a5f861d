"""Writes CAN logs, a batch at a time."""

import gzip
from collections.abc import Iterable
from pathlib import Path

import can

from tocsin_drivers.canbus import WRITTEN_SUFFIXES
from tocsin_drivers.canbus.asc import AscWriter
from tocsin_drivers.canbus.frames import Frames
from tocsin_drivers.errors import InputError
from tocsin_drivers.files import format_suffix


def write_log(path: Path, batches: Iterable[Frames]) -> None:
    """Write frames in the format that the name asks for."""
    if format_suffix(path) not in WRITTEN_SUFFIXES:
        raise InputError(f"{path}: a CAN log's name ends in one of {', '.join(WRITTEN_SUFFIXES)}")
    try:
        writer = _asc_writer(path) if format_suffix(path) == ".asc" else can.Logger(path)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    with writer:
        for frames in batches:
            for message in frames.messages():
                message.channel = 0
                writer.on_message_received(message)


def _asc_writer(path: Path) -> AscWriter:
    return AscWriter(gzip.open(path, "wt") if path.suffix.lower() == ".gz" else path)
