"""Writes a file and reads it back as plain Python values."""

from typing import NamedTuple

import pytest

from ivm import InputError
from ivm.sources.files.batch import Options, concatenate
from ivm.sources.files.inputs import Input
from ivm.sources.files.reader import read


class Result(NamedTuple):
    names: list
    rows: list
    places: list
    notes: list


def read_back(folder, content, **options):
    path, notes = folder / "f", []
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    with Input(path) as source:
        batches = list(read(source, Options(note=notes.append, **options)))
    if not batches:
        return Result([], [], [], notes)
    batch = concatenate(batches)
    rows = list(zip(*(column.to_pylist() for column in batch.table.columns), strict=True))
    return Result(batch.table.column_names, rows, batch.places.tolist(), notes)


def refusal(folder, content, **options):
    """The error's message, from the file's name on."""
    with pytest.raises(InputError) as caught:
        read_back(folder, content, **options)
    message = str(caught.value).replace(f"{folder}/", "")
    assert "\n" not in message
    return message
