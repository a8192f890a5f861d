"""Captures: what live sources gave, in MCAP files.

This is version 1 of the format. A metadata record named `tocsin` holds `format`, `site` and, as
JSON, each source's layout in `sources`, `detectors` and `order`. Calibrations and checkpoints are
attachments. Chunks are compressed with zstd, up to five million samples a second. All numbers are
little-endian. Each source has these topics:

- `<source>/samples`: `<qQII` for the stream's start in UTC nanoseconds, the first row, the rows,
  and the bytes in a value (2 for int16, 4 for float32, 8 for float64). Then `[row, channel]`.
- `<source>/frames`: `<II` for the frames, and the data bytes in each (8 or 64). Then one array
  after another: int64 nanoseconds; uint32 ids, in which bit 31 marks an extended one; uint8 kinds
  (0 data, 1 remote, 2 error, and a data frame adds 4 for CAN FD and 8 for its bit rate switch);
  uint8 lengths; and the data.
- `<source>/silence`: `{"reason": ...}`, where the source was declared silent.
"""

SUFFIX = ".mcap"
