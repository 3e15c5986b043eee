"""Recordings on disk: text exports of scopes and loggers, workbooks, WAV, and files of arrays.

`formats` picks a reader, which turns a file into a `Table` of labelled columns. `clock` then finds the
time axis by the same rules for all of them, and `reading` hands out the rows.
"""

from unlag.recordings.options import ReadOptions
from unlag.recordings.own_rows import writing_back
from unlag.recordings.reading import (
    OpenRecording,
    open_recording,
    read_blocks,
    read_measurement,
    read_recording,
    select_column,
)
from unlag.recordings.writing import writing_recording

__all__ = [
    "OpenRecording",
    "ReadOptions",
    "open_recording",
    "read_blocks",
    "read_measurement",
    "read_recording",
    "select_column",
    "writing_back",
    "writing_recording",
]
