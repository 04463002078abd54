"""The public graphs that some tests read, with their known counts. They are not part of the repository."""

import csv
import gzip
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

DATA = Path(os.environ.get("IVM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


class Counts(NamedTuple):
    edges: int
    triangles: int
    cycles: int
    closed_walks: int


GRAPHS = {
    "as-caida20071105.txt": Counts(53_381, 36_365, 2_287_349, 78_030_634),
    "as20000102.txt": Counts(12_572, 6_584, 288_840, 10_573_320),
    "Wiki-Vote.txt": Counts(100_762, 608_389, 57_654_491, 519_619_772),
    "facebook_combined.txt.gz": Counts(88_234, 1_612_010, 144_023_053, 1_189_620_288),
    "sx-mathoverflow.txt.gz": Counts(187_986, 1_403_919, 185_375_938, 1_703_382_088),
    "CollegeMsg.txt.gz": Counts(13_838, 14_319, 729_064, 8_883_716),
    "out.opsahl-ucsocial": Counts(13_838, 14_319, 729_064, 8_883_716),
    "routes.dat": Counts(19_256, 101_117, 4_243_727, 38_875_116),
}


def data_file(name):
    """The path of a public data file; skips the test where it is absent."""
    if not (DATA / name).exists():
        pytest.skip(f"the public data set {name} is absent; set IVM_DATA to its folder")
    return DATA / name


def raw_edges(name):
    """The file's rows as an (n, 2) array, loops and repeats included. Keys are text for routes.dat."""
    with (gzip.open if name.endswith(".gz") else open)(data_file(name), "rt") as lines:
        if name == "routes.dat":
            return np.array([(row[2], row[4]) for row in csv.reader(lines)])
        return np.array([line.split()[:2] for line in lines if line[0] not in "#%"], dtype=np.int64)


def simple_edges(name):
    """Each edge of the simple undirected graph once, smaller key first."""
    edges = np.sort(raw_edges(name), axis=1)
    return np.unique(edges[edges[:, 0] != edges[:, 1]], axis=0)
