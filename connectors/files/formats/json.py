"""A JSON array, or a run of indented objects, turned into the lines that the JSON Lines reader takes."""

import codecs
import itertools
import json
import re
from collections.abc import Iterator

from streambal import limits
from streambal.errors import InputError, shown

from ..format import Format, Opened
from . import jsonl

_BETWEEN = re.compile(r"[\s,]*")
_DOCUMENT_START = re.compile(rb"\s*(\[|\{[ \t]*[\r\n])")  # an array, or an indented object


def json_items(name: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """The items of a JSON array, or of a run of indented objects, a line each and otherwise unchanged."""
    decoder, parser = codecs.getincrementaldecoder("utf-8")("surrogateescape"), json.JSONDecoder()
    text, items, in_array, closed = "", 0, None, False
    for chunk in itertools.chain(chunks, [b""]):
        text, at, lines, failure = text + decoder.decode(chunk, final=not chunk), 0, [], None
        while (at := _BETWEEN.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            if in_array is None:
                in_array = text[at] == "["
                at += in_array
            elif closed:
                raise InputError(f"{name}: {shown(text[at : at + 40])} follows the end of the array")
            elif in_array and text[at] == "]":
                closed, at = True, at + 1
            else:
                try:
                    end = parser.raw_decode(text, at)[1]
                except (ValueError, RecursionError) as error:  # perhaps only cut short by the chunk
                    failure = getattr(error, "msg", f"it is nested more than {limits.NESTING} deep")
                    break
                if end == len(text) and chunk and text[at] not in '{["':
                    break  # a number may go on in the next chunk
                lines.append(re.sub(r"[\r\n]\s*", "", text[at:end]) + "\n")
                at = end
        text, items = text[at:], items + len(lines)
        if lines:
            yield "".join(lines).encode("utf-8", "surrogateescape")
        if failure and (not chunk or len(text) > limits.RECORD_BYTES):
            raise InputError(
                f"{name}, item {items + 1}: it is not valid JSON within {limits.RECORD_BYTES >> 20} MiB: {failure}"
            )
    if in_array and not closed:
        raise InputError(f"{name}: the array is cut short after item {items}")


def _read(opened: Opened) -> jsonl.JsonLinesReader:
    return jsonl.JsonLinesReader(opened._replace(chunks=json_items(opened.source.name, opened.chunks)), "item")


def _claims(head: bytes, named: str | None) -> bool:
    is_document = _DOCUMENT_START.match(head) or (named == "json" and jsonl.JSON_START.match(head))
    return jsonl.claims(head, named) and bool(is_document)


FORMAT = Format("json", ("json",), _read, lambda target: jsonl.JsonSink(target, as_array=True), claims=_claims)
