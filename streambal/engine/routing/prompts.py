"""Sizing a request from its body, and naming its prefixes, without the model's tokeniser."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

_BLOCK_BYTES = 1024
_MEDIA_TOKENS = 1000  # for a picture or a sound, whose bytes say little of its cost
_MESSAGE_TOKENS = 4  # that a chat template adds
# In the order in which a server lays them out.
_PROMPT_FIELDS = ("tools", "system", "instructions", "messages", "prompt", "input", "input_ids", "text", "query")
_FURTHER_FIELDS = ("documents", "suffix")
_MEDIA_FIELDS = {"image_url", "video_url", "audio_url", "input_audio", "file", "source", "image_embeds"}


class Prompt(NamedTuple):
    tokens: float
    blocks: Sequence[int] = ()  # each names the whole prefix that ends with it
    block_tokens: float = 0.0
    is_streamed: bool = True


def tokens_in(text: str) -> float:
    """Four ASCII characters make a token, as do two of Cyrillic, Greek or Arabic, or one of Chinese."""
    if text.isascii():
        return len(text) / 4
    plain = len(text.encode("ascii", "ignore"))
    extra_bytes = len(text.encode("utf-8", "replace")) - len(text)
    return plain / 4 + extra_bytes / 2


def prompt_of(body: Mapping[str, Any]) -> Prompt:
    """For the body of a chat, completion or embedding request. Anything else has no size."""
    parts = [part for name in (*_PROMPT_FIELDS, *_FURTHER_FIELDS) for part in _parts(body.get(name))]
    tokens, data = sum(size for size, _ in parts), b"\0".join(text for _, text in parts)
    blocks, chain = [], hash((str(body.get("model")), str(body.get("cache_salt"))))
    for start in range(0, len(data) - _BLOCK_BYTES + 1, _BLOCK_BYTES):
        blocks.append(chain := hash((chain, data[start : start + _BLOCK_BYTES])))
    return Prompt(tokens, blocks, tokens * _BLOCK_BYTES / max(1, len(data)), body.get("stream") is True)


def _parts(whole: Any) -> Iterator[tuple[float, bytes]]:
    """The tokens and the bytes of each piece, in order."""
    rest = [whole]
    while rest:
        value = rest.pop()
        if isinstance(value, str):
            yield tokens_in(value), value.encode("utf-8", "replace")
        elif isinstance(value, list | tuple) and value and type(value[0]) is int:
            yield len(value), repr(value).encode()
        elif isinstance(value, list | tuple):
            rest += reversed(value)
        elif isinstance(value, Mapping):
            if "role" in value:
                yield _MESSAGE_TOKENS, b""
            for name in _MEDIA_FIELDS & value.keys():
                yield _MEDIA_TOKENS, b"%x" % hash(repr(value[name]))
            rest += [value[name] for name in sorted(value.keys() - _MEDIA_FIELDS, key=str, reverse=True)]
