"""Telling the user, once each, what may be spoiling a run without being an error."""

import logging

from streambal.engine.stream import Stream
from streambal.features.description import columns_text, described_columns

_RECORDS_BEFORE_ADVICE = 100
_FIRST_WAIT = 1.0  # a short run says it all in its summary
_log = logging.getLogger("streambal")
_reading_log = logging.getLogger("streambal.reading")


class Adviser:
    def __init__(self, stream: Stream, now: float) -> None:
        self._stream, self._looked_at = stream, now + _FIRST_WAIT
        self._has_described = False
        self._voiced: set[tuple[str, str]] = set()

    def tick(self, now: float) -> None:
        if now - self._looked_at >= 1 and self._stream.counters["records"] >= _RECORDS_BEFORE_ADVICE:
            self._looked_at = now
            if not self._has_described:
                self._has_described = True
                _reading_log.info("So far:\n%s", columns_text(described_columns(self._stream.encoder)))
            self.warn()

    def warn(self) -> None:
        for topic, message in self._stream.concerns().items():
            if topic not in self._voiced:
                self._voiced.add(topic)
                _log.warning(message)
