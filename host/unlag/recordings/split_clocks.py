"""Clocks that are spread over neighbouring columns: `hour, minute, second`, or a stamp and `ms`."""

import numpy as np

from unlag.labels import Label, seconds_per
from unlag.recordings.table import Column, Table


def join_split_clocks(table: Table) -> None:
    """Replace each such group with one column of seconds."""
    groups: list[list[Column]] = []
    for column in table.columns:
        if groups and _subdivides(column, groups[-1][-1]):
            groups[-1].append(column)
        else:
            groups.append([column])
    for group in groups:
        if len(group) > 1:
            _join(group, table)


def _subdivides(fine: Column, coarse: Column) -> bool:
    # Only a bare unit will do as a name: `latency_ms` is a measurement.
    if fine.is_stamps or not seconds_per(fine.label.name) or not coarse.is_whole:
        return False
    if not _unit_s(coarse) > _unit_s(fine) > 0:
        return False
    bound = _unit_s(coarse) / _unit_s(fine)
    return not any(np.any((values < 0) | (values >= bound)) for values in fine.blocks())


def _unit_s(column: Column) -> float:
    return 1.0 if column.is_stamps else column.label.seconds_per_unit or 0.0


def _join(parts: list[Column], table: Table) -> None:
    joined = table.scratch(Label(" + ".join(map(table.name_of, parts)), "s"), is_stamps=True)
    table.columns.insert(table.columns.index(parts[0]), joined)
    units_s = np.array([_unit_s(part) for part in parts])
    for blocks in zip(*(part.blocks() for part in parts), strict=True):
        joined.append(units_s @ np.array(blocks))
    for part in parts:
        table.discard(part)
