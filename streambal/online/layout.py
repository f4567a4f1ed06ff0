"""Where a walk keeps its state, and the constants that its kernels and its bound share."""

from streambal.online.slab import FIRST_FREE

POLICIES = ("walk", "stationary", "greedy", "triple", "random")
WALK, STATIONARY, GREEDY, TRIPLE, RANDOM = range(5)

# Scalars that the settings fix.
POLICY, ARMS, KEY_HIGH, KEY_LOW, RANDOMNESS, ROOT, NODES_AT, SHARES_AT, SLOTS_AT, SLOTS = range(
    FIRST_FREE, FIRST_FREE + 10
)
# Scalars that change. ENVELOPE bounds the front's sum.
ITEMS, NONZERO, SUM_SQUARES, MAX_SQUARE, ENVELOPE, DECLINED, OUTLIERS = range(SLOTS + 1, SLOTS + 8)
# Then a count of zero vectors for each arm (greedy's tie-break), the slots' scalars, the shares, and the nodes.
COUNTS_AT = OUTLIERS + 1

# A node of the arm tree. Its walk for bit j is slot FIRST_SLOT + j − LOWEST_BIT.
NODE_SIZE = 5
SHARE, LEFT, RIGHT, LOWEST_BIT, FIRST_SLOT = range(NODE_SIZE)

# A slot is one fair ±1 walk. Its vectors are the front's sum and the three walkers; greedy's front has
# one vector an arm, after all the slots. Its scalars are the variance that the front and the walkers
# were last given, and in how many dimensions.
SLOT_SIZE = 4
FRONT_VARIANCE, FRONT_DIM, WALKER_VARIANCE, WALKER_DIM = range(SLOT_SIZE)

ENVELOPE_NORMS = 6.0
# A walk takes norms within 2^±BAND of one, whose squares neither overflow nor vanish beside each other.
BAND = 40
SMALLEST_SQUARE, LARGEST_SQUARE = 2.0 ** (-2 * BAND), 2.0 ** (2 * BAND)
# An item is reported when its norm is this many times the largest of at least OUTLIER_AFTER earlier ones.
OUTLIER_RATIO, OUTLIER_AFTER = 1000.0, 20
