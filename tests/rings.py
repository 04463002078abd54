"""Random edge tables for a `RingSpec`, and their counts from dense matrices."""

import numpy as np
import pyarrow as pa
from hypothesis import strategies as st

from ivm.counting.keyed import RingSpec
from ivm.counting.protocol import Settings

KEYS = 5
#: Far apart, so that no code can rely on small integers.
WIDE_KEYS = [-(2**63), -1, 0, 2**40, 2**63 - 1]
KEY_TYPES = [pa.int64(), pa.binary(), pa.large_binary(), pa.binary_view()]


def ring(length=4, distinct=(False, False), signed=(False,), flips=None, algorithm="heavy_light"):
    return RingSpec(algorithm, Settings(), length, distinct, signed, flips)


@st.composite
def rings(draw):
    length = draw(st.sampled_from([3, 4]))
    distinct = draw(st.tuples(st.booleans(), st.booleans())) if length == 4 else (False, False)
    signed = draw(st.sampled_from([(False,), (True,), (False, True), (False, False)]))
    flips = draw(st.none() | st.tuples(*[st.booleans()] * length))
    return ring(length, distinct, signed, flips)


def edge_table(rows, key_type=KEY_TYPES[0], counters=1):
    """Rows (relation, left, right, weights...) whose keys are below KEYS, in two chunks."""
    relation, left, right, *weights = zip(*rows, strict=True) if rows else [()] * (3 + counters)
    names = WIDE_KEYS if key_type == pa.int64() else [b"", b"\0", b"a", b"a\0", b"longer than twelve bytes"]
    keys = [pa.array([names[key] for key in side], key_type) for side in (left, right)]
    columns = [pa.array(relation, pa.int8()), *keys, *(pa.array(w, pa.int64()) for w in weights)]
    table = pa.table(columns, names=[f"c{i}" for i in range(len(columns))])
    return pa.concat_tables([table[: len(rows) // 2], table[len(rows) // 2 :]])


class DenseRing:
    """The oracle, which also makes up valid changes."""

    def __init__(self, spec, seed):
        self.spec = spec
        self.random = np.random.default_rng(seed)
        self.weights = np.zeros((len(spec.signed), spec.length, KEYS, KEYS), dtype=np.int64)

    def change(self, size, symmetric=False):
        """Make a change and return its rows, shuffled so that weights dip below zero on the way."""
        rows = []
        for _ in range(size):
            relation = 0 if self.spec.flips else int(self.random.integers(self.spec.length))
            u, v = self.random.integers(KEYS, size=2).tolist()
            cells = {(u, v), (v, u)} if symmetric else {(u, v)}
            weights = [
                int(self.random.integers(-2 if signed else -min(held[relation][c] for c in cells), 3))
                for signed, held in zip(self.spec.signed, self.weights, strict=True)
            ]
            for left, right in sorted(cells):
                self.weights[:, relation, left, right] += weights
                rows.append((relation, left, right, *weights))
        return [rows[i] for i in self.random.permutation(len(rows))]

    @property
    def counts(self):
        return tuple(self._count(held) for held in self.weights)

    def _count(self, matrices):
        if self.spec.flips:
            matrices = [matrices[0].T if flip else matrices[0] for flip in self.spec.flips]
        if self.spec.length == 3:
            return int(np.einsum("ab,bc,ca->", *matrices))
        allowed = [1 - distinct * np.eye(KEYS, dtype=np.int64) for distinct in self.spec.distinct]
        return int(np.einsum("ab,bc,cd,da,ac,bd->", *matrices, *allowed))


def play(counter, oracle, key_type, symmetric=False):
    """Load, absorb and trace random changes, comparing every count."""

    def table(rows):
        return edge_table(rows, key_type, len(oracle.spec.signed))

    counter.load(table(oracle.change(oracle.random.integers(40), symmetric)).to_batches(max_chunksize=7))
    assert counter.counts == oracle.counts
    for size in (1, 60, 0, 3):
        counter.absorb(table(oracle.change(size, symmetric)))
        assert counter.counts == oracle.counts
        rows, ends, expected = [], [], []
        for group_size in oracle.random.integers(5, size=min(size, 12)):
            rows += oracle.change(group_size, symmetric)
            ends.append(len(rows))
            expected.append(oracle.counts)
        rows += oracle.change(size % 2, symmetric)
        traces = counter.trace(table(rows), np.array(ends, dtype=np.int64))
        assert list(zip(*(trace.tolist() for trace in traces), strict=True)) == expected
        assert counter.counts == oracle.counts
