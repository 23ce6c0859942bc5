"""SEG-Y and Seismic Unix files, written by segyio from header fields that are named by their first bytes."""

import struct

import numpy as np
import segyio

SAMPLE_TYPES = {1: "f4", 2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1"}


def write_traces(path, values, headers=None, binary=None, *, endian="big", sample_format=5, revision=0, texts=0):
    """`headers` has a number or a list for each field. A name that ends in .su gives SU, which has no file header."""
    spec = segyio.spec()
    spec.format, spec.endian, spec.ext_headers = sample_format, endian, texts
    spec.samples, spec.tracecount = np.arange(values.shape[1]), len(values)
    headers = {115: values.shape[1], 117: 4000} | (headers or {})
    columns = {byte: np.broadcast_to(column, len(values)) for byte, column in headers.items()}
    with segyio.create(path, spec) as file:
        file.bin.update({3217: int(columns[117][0])} | (binary or {}))
        for number, trace in enumerate(values):
            file.header[number] = {byte: int(column[number]) for byte, column in columns.items()}
            file.trace[number] = np.array(trace, SAMPLE_TYPES[sample_format])
    patch(path, 3501, "BB", revision, 0)
    if ".su" in path.suffixes:
        path.write_bytes(path.read_bytes()[3600:])
    return path


def patch(path, byte, layout, *numbers):
    content = bytearray(path.read_bytes())
    struct.pack_into(layout, content, byte - 1, *numbers)
    path.write_bytes(content)
