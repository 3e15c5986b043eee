import numpy as np

from unlag.fitting.edges import Edge, find_edges
from unlag.fitting.samples import Samples
from unlag.fitting.signals import Outline


def readings(samples: Samples) -> list[tuple[Edge, ...]]:
    return find_edges(samples).accounts()


def unfinished_edge(outline: Outline) -> int:
    rows = len(outline.values)
    edges = find_edges(Samples.binned(np.arange(float(rows)), outline.values, np.arange(rows)))
    return int(min(edges.unfinished_s(edges.legs[-1], rows - 1), rows))
