"""National Instruments' TDMS files, through npTDMS, which also applies their scaling."""

import logging
from collections.abc import Iterator
from typing import Any, BinaryIO

from nptdms import TdmsFile
from nptdms.log import log_manager

from unlag.recordings.limits import Limits
from unlag.recordings.named_arrays import Block, NamedArray, load_arrays
from unlag.recordings.options import ReadOptions
from unlag.recordings.table import Table

# LabVIEW's waveform properties, and the names under which other files state the same.
_PROPERTIES = {"wf_increment": "dt", "wf_start_offset": "t0", "unit_string": "unit"}


def load_tdms(file: BinaryIO, table: Table, options: ReadOptions, limit: Limits) -> None:
    # The library would print what the note below says.
    log_manager.set_level(logging.ERROR)
    with TdmsFile.open(file) as tdms:
        channels = [channel for group in tdms.groups() for channel in group.channels() if len(channel)]
        if tdms.file_status.incomplete_final_segment:
            table.notes.append("The file is cut short, and was read as far as it goes.")
        load_arrays(list(map(_Channel, channels)), table, options.sheet, limit)


class _Channel(NamedArray):
    def __init__(self, channel: Any) -> None:
        stated = channel.properties
        settings = {name: stated[key] for key, name in _PROPERTIES.items() if key in stated}
        path = channel.group_name, channel.name
        super().__init__(path, channel, channel.dtype, (len(channel),), settings)

    def blocks(self) -> Iterator[Block]:
        return ((0, chunk[:].reshape(-1, 1)) for chunk in self.data.data_chunks())
