"""Bounds on what a file may claim, far above real use. docs/formats.md lists them."""

HEADER_BYTES = 1 << 20
SMALL_FILE_BYTES = 4 << 20
NESTING = 32
TOKEN_BYTES = 1 << 16
CHANNELS = 64
SEGMENTS = 500_000
EXPANSION_RATIO = 200
EXPANSION_ALLOWANCE = 16 << 20
ZIP_DIRECTORY_BYTES = 4 << 20
LOWEST_RATE_HZ = 1e-5
HIGHEST_RATE_HZ = 1e7
LATEST_SECOND = 7_258_118_400  # the year 2200, safely inside datetime64[ns]

REMEDY = "Check that this is the instrument's own file; docs/formats.md lists the limits."
