"""The file objects behind `hamstream.open`."""

from __future__ import annotations

import errno
import io
import warnings
from types import TracebackType
from typing import TYPE_CHECKING, BinaryIO

from hamstream.buffers import cut
from hamstream.errors import DamageError, FileError, UsageError
from hamstream.files.container.encoding import encoder_into, new_file_id
from hamstream.files.container.reading import reader_for
from hamstream.files.report import describe_loss
from hamstream.format import Encoder, Segment, Settings, feed
from hamstream.storage.access import file_errors
from hamstream.storage.output import Output

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

# To ask for this position reads a file to its end: no file is 4 EiB long.
_PAST_ANY_END = 1 << 62


class WrappedReader(io.RawIOBase):
    """A wrapped file that is open for reading.

    It decodes the segment under the read position, and raises only where data is lost.
    """

    def __init__(self, file: BinaryIO, *, owned: bool) -> None:
        self._file = file
        self._owned = owned
        self.name = getattr(file, "name", "")
        self._reader = reader_for(file)
        self._reader.require_wrapped()
        self._segment: Segment | None = None
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._reader.source.seekable

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        if whence == io.SEEK_END:
            offset += self._size()
        elif whence == io.SEEK_CUR:
            offset += self._position
        if offset < 0 or whence not in (io.SEEK_SET, io.SEEK_CUR, io.SEEK_END):
            # The error of a real file, which zipfile relies on for archives of a few bytes.
            raise FileError(errno.EINVAL, f"cannot seek to {offset}")
        self._position = offset
        return offset

    def readinto(self, buffer: WriteableBuffer, /) -> int:
        into = memoryview(buffer).cast("B")
        position = self._position
        segment = self._segment_at(position)
        if position >= segment.end and self._reader.size is not None:
            return 0
        end = min(segment.end, position + len(into))
        for span in segment.lost:
            lost_start, lost_end = span
            if position < lost_start:
                end = min(end, lost_start)
                break
            # A segment without data is a lost end, of which nobody knows how far it reaches.
            if position < lost_end or not segment.data:
                raise DamageError(describe_loss([span]), [span])
        for chunk in cut(segment.data, position - segment.start, end - segment.start):
            into[: len(chunk)] = chunk
            into = into[len(chunk) :]
        self._position = end
        return end - position

    def close(self) -> None:
        self._segment = None
        vars(self).pop("_reader", None)  # It holds buffers, and is absent if opening failed.
        if self._owned:
            self._file.close()
        super().close()

    def _size(self) -> int:
        with file_errors():
            size = self._reader.find_size()
        if size is None:
            last = self._segment_at(_PAST_ANY_END)
            size = self._reader.size
            if size is None:
                raise DamageError("the end of the file is lost, so its size is unknown", last.lost)
        return size

    def _segment_at(self, position: int) -> Segment:
        if self._segment is None or not _answers_for(self._segment, position):
            self._segment = None  # Its memory is about to be used again.
            with file_errors():
                self._segment = self._reader.segment_at(position)
        return self._segment


def _answers_for(segment: Segment, position: int) -> bool:
    """Whether the position is in this segment, or past the end of the file that it ends."""
    return position >= segment.start and (position < segment.end or segment.last)


class WrappedWriter(io.BufferedIOBase):
    """A wrapped file that is open for writing.

    The file appears when it is closed, unless an exception has ended its `with` block.
    """

    def __init__(
        self, output: Output, settings: Settings, *, name: str = "", mode: int | None = None
    ) -> None:
        self.name = name
        self._output = output
        self._permissions = mode
        identity = settings.identity(new_file_id(), size=None, stamp=None)
        self._encoder: Encoder | None = encoder_into(output, identity)

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._open_encoder().position

    def write(self, data: ReadableBuffer, /) -> int:
        encoder = self._open_encoder()
        view = memoryview(data)
        try:
            feed(encoder, view)
        except BaseException:
            self.discard()  # A segment may be half written.
            raise
        return view.nbytes

    def discard(self) -> None:
        """Close without completing the file."""
        self._encoder = None
        self.close()

    def close(self) -> None:
        encoder = self._encoder
        self._encoder = None
        super().close()
        with self._output:
            if encoder:
                encoder.finish()
                self._output.commit(self._permissions)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if kind:
            self.discard()
        self.close()

    def __del__(self) -> None:
        # Being collected is no sign that the writer had finished.
        if self._encoder:
            warnings.warn(f"{self.name!r} was never closed, so it was not written", stacklevel=1)
            self.discard()

    def _open_encoder(self) -> Encoder:
        if self._encoder is None:
            raise UsageError("the file is closed")
        return self._encoder


class WrappedText(io.TextIOWrapper):
    """A wrapped file that is open in a text mode, over a reader or a writer."""

    def __del__(self) -> None:
        """Do not close, as the base class would: that would commit an unfinished file."""

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        buffer: object = self.buffer
        if kind and isinstance(buffer, WrappedWriter):
            buffer.discard()
        self.close()
