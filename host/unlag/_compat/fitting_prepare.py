from dataclasses import replace
from typing import NamedTuple

from unlag.fitting.prepare import usable_record
from unlag.fitting.result import Signals
from unlag.fitting.samples import Samples
from unlag.recording import Floats


class Prepared(NamedTuple):
    samples: Samples
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def prepare(time_s: Floats, response: Floats, *, driven: bool) -> Prepared:
    record = usable_record(Signals(time_s, response, response if driven else None))
    return Prepared(
        replace(record, time_s=record.time_s + time_s[0]).samples(), record.warnings, record.notes
    )
