"""TensorBoard's event files.

They are written here, in the caller's thread. torch's `SummaryWriter` writes in a thread of its own, where the time
cannot be measured and a full disk cannot be caught.
"""

import os
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from tensorboard.compat.proto import event_pb2, summary_pb2, tensor_pb2, types_pb2
from tensorboard.summary.writer.record_writer import RecordWriter

from torchkoh.arrays import Array

_BINS = 30
_LARGEST = float(np.finfo(np.float32).max)
_Value = summary_pb2.Summary.Value


class EventFile:
    """A new event file in a directory that exists."""

    def __init__(self, directory: Path) -> None:
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        self._file = (directory / f"events.out.tfevents.{seconds}.{nanoseconds:09}.{os.getpid()}").open("xb")
        self._records = RecordWriter(self._file)
        self._write(0, file_version="brain.Event:2")
        # This makes TensorBoard drop the curves of an earlier run in the same directory.
        self._write(0, session_log=event_pb2.SessionLog(status=event_pb2.SessionLog.START))

    def _write(self, step: int, when: float | None = None, **content: object) -> None:
        self._records.write(event_pb2.Event(wall_time=when or time.time(), step=step, **content).SerializeToString())

    def scalars(self, figures: Mapping[str, float], step: int, when: float | None = None) -> None:
        """Write those that are finite."""
        values = [_Value(tag=tag, simple_value=value) for tag, value in figures.items() if abs(value) < _LARGEST]
        if values:
            self._write(step, when, summary=summary_pb2.Summary(value=values))

    def histogram(self, tag: str, values: Array, step: int) -> None:
        values = values[np.abs(values) < 1e150]
        if not len(values):
            return
        low, high = values.min(), values.max()
        edges = np.unique(np.linspace(low, high, _BINS + 1))
        counts = np.histogram(values, edges)[0] if len(edges) > 1 else np.array([len(values)])
        totals = {"num": len(values), "sum": values.sum(), "sum_squares": np.square(values).sum()}
        limits = edges[-len(counts) :].tolist()
        shape = summary_pb2.HistogramProto(min=low, max=high, bucket_limit=limits, bucket=counts.tolist(), **totals)
        self._write(step, summary=summary_pb2.Summary(value=[_Value(tag=tag, histo=shape)]))

    def text(self, tag: str, markdown: str, step: int) -> None:
        tensor = tensor_pb2.TensorProto(dtype=types_pb2.DT_STRING, string_val=[markdown.encode(errors="replace")])
        metadata = summary_pb2.SummaryMetadata(plugin_data=summary_pb2.SummaryMetadata.PluginData(plugin_name="text"))
        self._write(step, summary=summary_pb2.Summary(value=[_Value(tag=tag, tensor=tensor, metadata=metadata)]))

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()
