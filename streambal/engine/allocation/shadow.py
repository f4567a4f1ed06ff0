"""Refining blocks in the background, beside a stream whose arms have already gone out."""

import json
import logging
import queue
import threading
from typing import NamedTuple

import numpy as np

from streambal.arrays import Floats, Ints
from streambal.config import RunSettings
from streambal.engine.allocation.allocator import Allocated, stacked
from streambal.engine.allocation.blocks import BlockColorer
from streambal.engine.status import Balance
from streambal.online.arms import shares_of
from streambal.online.ledger import Ledger
from streambal.online.rng import derive

_QUEUED_BLOCKS = 8
_log = logging.getLogger("streambal")
_proposals_lock = threading.Lock()  # partitions share the file


class Piece(NamedTuple):
    records: Ints
    ids: list[str | None] | None
    units: Allocated


class _Block(NamedTuple):
    pieces: list[Piece]
    weights: dict[str, float]
    unrefined: Floats  # imbalance that the blocks skipped before this one added


def _added(left: Floats, right: Floats) -> Floats:
    """The sum of two arms × features arrays that may differ in size."""
    total = np.zeros(np.maximum(left.shape, right.shape))
    for part in (left, right):
        total[: part.shape[0], : part.shape[1]] += part
    return total


class Shadow:
    """Tracks the stream that would result if every proposal were taken and skipped blocks kept their arms."""

    def __init__(self, settings: RunSettings, seed: int, partition: int, start: Balance) -> None:
        self._settings, self._seed, self._partition = settings, derive(seed, "shadow"), partition
        self._pieces: list[Piece] = []
        self._weights: dict[str, float] = {}
        self._size, self._since = 0, 0.0
        self._unrefined = start.scaled
        self._queue: queue.Queue[_Block | None] = queue.Queue(_QUEUED_BLOCKS)
        self.figures = {"refined": 0.0, "skipped": 0.0, "discrepancy": 0.0, "prefix_discrepancy": 0.0}
        if settings.proposals:
            open(settings.proposals, "a").close()  # a bad path should fail now, not in the background
        self._failed = 0
        self._worker = threading.Thread(target=self._work, name="streambal-shadow", daemon=True)
        self._worker.start()

    def snapshot(self) -> dict[str, float]:
        return self.figures | {"skipped": self.figures["skipped"] + self._failed, "queued": self._queue.qsize()}

    def offer(
        self,
        allocated: list[tuple[Ints, Allocated, dict[str, float]]],
        ids: list[str | None] | None,
        records_before: int,
        now: float,
    ) -> None:
        """Never waits."""
        for rows, units, weights in allocated:
            self._buffer(Piece(records_before + 1 + rows, ids and [ids[row] for row in rows], units), weights, now)

    def _buffer(self, piece: Piece, weights: dict[str, float], now: float) -> None:
        if weights is not self._weights:
            self.submit()
            self._weights = weights
        start = 0
        while start < len(piece.records):
            part = slice(start, start + self._settings.block_size - self._size)
            units = Allocated(piece.units.vectors[part], piece.units.arms[part])
            self._since = self._since if self._pieces else now
            self._pieces.append(Piece(piece.records[part], piece.ids and piece.ids[part], units))
            self._size += len(units.arms)
            start = part.stop
            if self._size == self._settings.block_size:
                self.submit()

    def tick(self, now: float) -> None:
        if self._pieces and now - self._since >= self._settings.block_wait:
            self.submit()

    def submit(self, *, wait: bool = False) -> None:
        pieces, self._pieces, self._size = self._pieces, [], 0
        if not pieces:
            return
        try:
            self._queue.put(_Block(pieces, self._weights, self._unrefined), block=wait)
            self._unrefined = np.zeros((0, 0))
        except queue.Full:
            self.figures["skipped"] += 1
            for piece in pieces:
                self._unrefined = _added(self._unrefined, self._ledger_of(piece.units, self._weights).imbalance)

    def drain(self) -> None:
        self.submit(wait=True)
        self._queue.join()

    def close(self) -> None:
        self._queue.put(None)
        self._worker.join()

    @staticmethod
    def _ledger_of(units: Allocated, weights: dict[str, float], start: Floats | None = None) -> Ledger:
        ledger = Ledger(units.vectors.shape[1], shares_of(weights))
        if start is not None:
            ledger.start_from(start)
        ledger.record(units.vectors, units.arms)
        return ledger

    def _work(self) -> None:
        weights: dict[str, float] = {}
        carried = np.zeros((0, 0))
        while (block := self._queue.get()) is not None:
            try:
                vectors = stacked([piece.units.vectors for piece in block.pieces])
                live = np.concatenate([piece.units.arms for piece in block.pieces])
                if block.weights is not weights:
                    weights = block.weights
                    colorer = BlockColorer(self._settings, self._seed, shares_of(weights))
                shape = len(weights), vectors.shape[1]
                carried = _added(_added(carried, block.unrefined), np.zeros(shape))[: shape[0], : shape[1]]
                proposed = colorer.color(vectors, carried, live)
                ledger = self._ledger_of(Allocated(vectors, proposed), weights, carried)
                carried = ledger.imbalance
                self._write(block, proposed)
                self.figures["refined"] += 1
                self.figures["discrepancy"] = ledger.discrepancy
                self.figures["prefix_discrepancy"] = max(self.figures["prefix_discrepancy"], ledger.peak)
            except Exception as error:  # the live stream must not depend on this thread
                self._failed += 1
                _log.warning("a shadow block was skipped: %s", error)
            finally:
                self._queue.task_done()

    def _write(self, block: _Block, proposed: Ints) -> None:
        if not self._settings.proposals:
            return
        names = list(block.weights)
        lines: list[str] = []
        for piece in block.pieces:
            for i, (record, arm) in enumerate(zip(piece.records.tolist(), piece.units.arms.tolist(), strict=True)):
                fields = {"partition": self._partition, "record": record, "id": piece.ids and piece.ids[i]}
                lines.append(
                    json.dumps(fields | {"arm": names[arm], "proposed_arm": names[proposed[len(lines)]]}) + "\n"
                )
        with _proposals_lock, open(self._settings.proposals, "a", encoding="utf-8") as file:
            file.writelines(lines)
