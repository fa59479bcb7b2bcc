"""The constants of calibration and verification. Lengths are in z, where a variable's scale is 1."""

# Calibration
# A first step is too short if its response is under this share of the usual one, and too long if over this multiple.
NEGLIGIBLE, GROSS = 1e-5, 3e3
# A revised step is taken once its response lies within these shares of the usual one.
ACCEPTED = 1e-2, 10.0
# Each try changes the length by at most this factor, and a variable gets this many.
LEAP, TRIES = 1e6, 8
# A first step this long in the user's units may come from an offset, such as a Unix time, and not from a size.
OFFSET = 1e3
# Variables get one scale on this much log-likelihood. In sound scales, the logarithms of f's slopes have this variance.
COMMON_EVIDENCE, SLOPE_VARIANCE = 0.5, 1.0
# This share of their guessed scales is larger than the one that they get.
COMMON_QUANTILE = 0.25

# Verification
# The first probe on one side; that on the other is this share as long, which shows how the rise scales.
FIRST_LENGTH, OTHER_SIDE = 1e-4, 0.1
# On a huge offset, it is at least this many times the variable's rounding error.
LAST_BITS = 300.0
# Lengths under this many tolerances do not count.
TOLERANCES = 10.0
# Except for a variable that ends within this of 0, and is then known to no digit: down to the least length.
NEAR_ZERO, LEAST_LENGTH = 1e-6, 1e-14
# Changes under this share of |f| do not count. It grows tenfold with each restart, up to the second.
FLOOR = 1e-10, 1e-8
# Two ends, or two rows at one end, whose values differ by under this share of |f| are as good as each other.
SAME_VALUE = 1e-6
# Nor do changes under this many noise levels.
NOISE_LEVELS = 4.0
# Under noise, a rise of this many times |f| is a glitch, and counts as a failure.
GLITCH = 1e6
# A rise under this share of |f| shows that the probe was near enough.
SMALL_RISE = 1e-3
# So does one that shrinks with the length at least to this power: 2 at a smooth minimum, 1 at a kink, 0 at a jump.
LEAST_POWER = 0.7
# One that shrinks to less than this power shows a kink.
KINK_POWER = 1.5
# Where f is flat, lengths grow quickly up to NEAR, then slowly, and stop past FAR unless f has begun to change.
GROW_QUICKLY, NEAR, GROW_SLOWLY, FAR = 30.0, 0.02, 5.0, 10.0
# Where a flat stretch ends in a steep rise, its edge is bisected this often for a dip.
BISECTIONS = 5
# A fall is followed by steps that grow by this factor, this many at most.
EXPAND, EXPANSIONS = 4.0, 12
# Every pair of variables is probed up to this many: for a sum of squares; for other objectives; for a run that never moved.
PAIRS_SQUARES, PAIRS, PAIRS_UNMOVED = 4, 12, 30
# Directions whose curvature, with the diagonal scaled to 1, is under this get probes of their own; this many at most.
# Noise blurs the curvature, so there the limit is ten times higher.
WEAK, WEAK_DIRECTIONS = 0.05, 6
# A lone run that ends on a bound also tries the opposite one, if that is no further off than this.
NARROW_RANGE = 2.0
# A rise of this many times the change on the other side, and more than the run's whole decrease, is a cliff.
CLIFF = 1e4
# A kink is a minimum when a convex combination of the gradients around it is this small a share of the longest.
# The second holds if the fall left is too small to count; or at a curved constraint, whose normal turns along a probe.
STATIONARY, NEARLY_STATIONARY = 1e-6, 1e-3
# Scales that prove wrong by this factor are revised.
WRONG_SCALE = 100.0
# But none so far that a variable is more than this many of them from 0: its rounding would limit all the others.
LARGEST_Z = 1e9
# A run starts again with no smaller radius than this; and no more often than this.
RESTART_RADIUS, RESTARTS = 1e-3, 30
# At an edge it starts again for as long as that gains this share of its whole decrease.
EDGE_GAIN = 1e-5
# Under noise in a valley, for as long as that gains this many noise levels.
VALLEY_GAIN = 1.0
