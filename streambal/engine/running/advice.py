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
        self.stream, self._looked_at = stream, now + _FIRST_WAIT
        self._prefix = f"{stream.design.name}: " if stream.design.name else ""
        self._has_described = False
        self._seen = 0
        self._voiced: set[tuple[str, str]] = set()

    def tick(self, now: float) -> None:
        records = self.stream.counters["records"]
        if now - self._looked_at >= 1 and records >= max(_RECORDS_BEFORE_ADVICE, self._seen + 1):
            self._looked_at, self._seen = now, records
            if not self._has_described:
                self._has_described = True
                _reading_log.info("%sSo far:\n%s", self._prefix, columns_text(described_columns(self.stream.encoder)))
            self.warn()

    def warn(self) -> None:
        for topic, message in self.stream.concerns().items():
            if topic not in self._voiced:
                self._voiced.add(topic)
                _log.warning("%s%s", self._prefix, message)
