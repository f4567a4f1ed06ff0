"""An experiment's whole step in one compiled loop, which serves a file's rows and a single record alike."""

import functools

import numpy as np

from streambal.arrays import Floats, Ints
from streambal.features.scaling import scale_row
from streambal.jit import kernel_for
from streambal.online import ledger, rng, rows, simd
from streambal.online.choosing import chooser_of, in_band
from streambal.online.policy import Policy, Step


@functools.cache
def allocation_kernel(policy: Policy) -> Step:
    choose_arm = chooser_of(policy)

    @kernel_for(policy.name, policy.source)
    def allocate_rows(
        features: Floats,
        vectors: Floats,
        arms: Ints,
        strata: Ints,
        first_item: int,
        statistics: Floats,
        preset: int,
        walk: Floats,
        gaps: Floats,
        user: Floats,
        live: Floats,
        coin: Floats,
        coin_key: int,
    ) -> int:
        """Scale each row, choose its arm, and enter it in the ledgers.

        Returns how many it did. The row after those is scaled, but its size is outside the walk's band.
        """
        dim, stratified = features.shape[1], len(strata) > 0
        shares, count = simd.shift(simd.address(coin), ledger.SHARES), int(coin[ledger.ARMS])
        # In passes, since the processor overlaps the rows of a short loop and not those of a long one.
        done = 0
        while done < len(arms):
            row = rows.row_at((vectors,), done)
            scale_row(simd.address(statistics), dim, preset, rows.row_at((features,), done)[0], row[0])
            if not in_band(row, rows.square(row)):
                break
            done += 1
        for i in range(done):
            row = rows.row_at((vectors,), i)
            own_gaps = simd.shift(simd.address(gaps), strata[i] * gaps.shape[1] if stratified else 0)
            arms[i] = choose_arm(simd.address(walk), row, rows.square(row), (own_gaps, stratified))
        for which in range(3):  # one copy of the ledger's code, for a shorter compile
            book = simd.address(user if which == 0 else live if which == 1 else coin)
            items = vectors if which else features
            for i in range(done):
                arm = arms[i]
                if which == 2:
                    arm = rng.weighted_coin(shares, count, rng.uniform(rng.draw(np.uint64(coin_key), first_item + i)))
                ledger.record(book, rows.row_at((items,), i), arm)
        return done

    return allocate_rows
