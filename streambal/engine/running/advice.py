"""Telling the user, once each, what may be spoiling a run without being an error."""

import logging

from streambal.engine.stream import Stream

_RECORDS_BEFORE_ADVICE = 100
_log = logging.getLogger("streambal")


class Adviser:
    def __init__(self, stream: Stream, now: float) -> None:
        self._stream, self._looked_at = stream, now
        self._voiced: set[tuple[str, str]] = set()

    def tick(self, now: float) -> None:
        if now - self._looked_at >= 1 and self._stream.counters["records"] >= _RECORDS_BEFORE_ADVICE:
            self._looked_at = now
            self.warn()

    def warn(self) -> None:
        for topic, message in self._stream.concerns().items():
            if topic not in self._voiced:
                self._voiced.add(topic)
                _log.warning(message)
