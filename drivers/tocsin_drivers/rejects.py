"""Input that arrives but cannot become samples, and what that says about a silent source."""

from collections.abc import Mapping
from enum import StrEnum

# A working link rejects a few strays too, so up to this many do not explain a silence.
_MOST_STRAYS = 10


class Reject(StrEnum):
    """Decoders count what they reject under these names, which health events publish."""

    REFUSED_PACKETS = "refused_packets"
    PACKETS_BEYOND_CHANNELS = "packets_beyond_channels"
    MALFORMED_PACKETS = "malformed_packets"
    MALFORMED_MESSAGES = "malformed_messages"
    MALFORMED_LINES = "malformed_lines"
    UNREADABLE_BYTES = "unreadable_bytes"
    CORRUPT_PACKETS = "corrupt_packets"
    ERROR_FRAMES = "error_frames"
    SHORT_FRAMES = "short_frames"
    FOREIGN_FRAMES = "foreign_frames"
    UNAVAILABLE_READINGS = "unavailable_readings"
    WILD_STAMPS = "wild_stamps"


# The most specific cause comes first.
_CAUSES = {
    Reject.REFUSED_PACKETS: "packets come only from addresses that are not among its senders",
    Reject.PACKETS_BEYOND_CHANNELS: "the packets hold more columns than the source's channels",
    Reject.MALFORMED_PACKETS: "what arrives is not in the expected packet format",
    Reject.MALFORMED_MESSAGES: "its messages hold no number; check field and time_field",
    Reject.CORRUPT_PACKETS: "only corrupt frames arrive; check the baud rate",
    Reject.ERROR_FRAMES: "the bus carries only error frames; check its bitrate and wiring",
    Reject.SHORT_FRAMES: "the frames are shorter than the DBC says",
    Reject.UNAVAILABLE_READINGS: "its sensors report an error, or that they have no reading",
    Reject.WILD_STAMPS: (
        "its readings are too far apart in time; check the sender's clock, "
        "or set stale if it sends only on a change"
    ),
    Reject.FOREIGN_FRAMES: "the bus carries none of the configured frames",
}


def complaint_of(link: object) -> str | None:
    """Return what a link has to say about input that it could not use since its last sample.

    A link says so in an attribute `complaint`, where it knows more than the counts can tell.
    """
    return getattr(link, "complaint", None)


def diagnose_silence(counts: Mapping[str, int], at_last_sample: Mapping[str, int]) -> str | None:
    """Why a source gives no samples, if it has been rejecting input since its last one.

    Input that arrives but is of no use points to the site file, and not to the cable.
    """
    for reject, cause in _CAUSES.items():
        if counts.get(reject, 0) - at_last_sample.get(reject, 0) > _MOST_STRAYS:
            return cause
    return None
