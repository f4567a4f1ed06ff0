"""A toy format: a line for each record, as name=value pairs split at bars."""

import json

from streambal_connectors.files.format import Format
from streambal_connectors.files.formats.jsonl import JsonLinesReader
from streambal_connectors.files.output import OutputSink


def read(opened):
    lines = b"".join(opened.chunks).decode().splitlines()
    text = "".join(json.dumps(dict(pair.split("=") for pair in line.split("|"))) + "\n" for line in lines)
    return JsonLinesReader(opened._replace(chunks=iter([text.encode()])))


class Sink(OutputSink):
    def __init__(self, target):
        super().__init__(target.output())
        self._fields = target.fields

    def write(self, span, outcome):
        for row, code in enumerate(outcome.codes.tolist(), span.start):
            if code >= 0:
                added = zip(self._fields.names, self._fields.values(outcome.answers[code]), strict=True)
                pairs = [*span.batch.record(row).items(), *added]
                self._output.write("|".join(f"{k}={'' if v is None else v}" for k, v in pairs).encode() + b"\n")


FORMAT = Format("pairs", ("pairs",), read, Sink)
