"""Which prompt prefixes a worker is likely to have cached. Only their hashes are kept."""

from collections import OrderedDict

from streambal.engine.routing.prompts import Prompt

_LEAST_BLOCK_TOKENS = 64  # bounds the count of entries, whatever the text


class Prefixes:
    """The least recently used go first, and a prompt's end before its start, as in the servers."""

    def __init__(self, capacity: float) -> None:
        self._capacity, self._held = capacity, 0.0
        self._blocks: OrderedDict[int, float] = OrderedDict()

    def __len__(self) -> int:
        return len(self._blocks)

    def uncached(self, prompt: Prompt) -> float:
        blocks, hits = self._blocks, 0
        for block in prompt.blocks:
            if block not in blocks:
                break
            hits += 1
        return max(prompt.tokens - hits * prompt.block_tokens, min(1.0, prompt.tokens))

    def remember(self, prompt: Prompt) -> None:
        blocks, size = self._blocks, max(prompt.block_tokens, _LEAST_BLOCK_TOKENS)
        for block in reversed(prompt.blocks):
            self._held += size - blocks.pop(block, 0.0)
            blocks[block] = size
        while self._held > self._capacity and blocks:
            self._held -= blocks.popitem(last=False)[1]

    def clear(self) -> None:
        self._blocks.clear()
        self._held = 0.0
