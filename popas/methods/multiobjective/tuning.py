"""The tuned constants of the Pareto search."""

# The search

# Models begin once there are this many results for each coefficient of a linear one.
FIRST_SAMPLE = 2
# After this many requests in a row that the bank answered, only samples are tried: the space may be used up.
MAX_REPEATS = 30
# After this many new runs in a row that had nothing to ask, a sample takes the turn.
MAX_IDLE_RUNS = 5
# A restart along its own ray has no gap to measure progress by, and takes this share of the front's extent.
RESTART_GAP = 0.1

# The shares of the evaluations

# Of the variations, "scout" is the best predicted one and "leap" an optimistic one; the bank stores these names.
# The share that each source always gets. The rest follows their recent gains.
FLOORS = {"gap": 0.1, "edge": 0.05, "scout": 0.1, "leap": 0.1, "mutation": 0.05, "restart": 0.04, "sample": 0.02}
# Each result keeps this much of its source's record.
MEMORY = 0.9
# An advance counts up to this share of the front's extent, so that one lucky point does not rule for long.
MAX_ADVANCE = 0.1
# Exploring pays seldom, but much. After N evaluations a leap is credited with an advance of HOPE / N, so it takes
# over once the known front is finely covered. A restart is credited with RESTART_WORTH of a leap's gain.
HOPE = 3.0
RESTART_WORTH = 0.2
# In the first evaluations the front is too coarse for that, and N counts as this many.
EARLY = 200

# Gaps in the front

# Each scaled objective holds this much of their sum, so that no run pays more than 100 in one for 1 in another.
TRADE_OFF = 0.01
# Rays tried for each run; and how far outside the front those go that look for its edges.
RAYS = 256
OUTSIDE = 0.25
# The share of its gap that stays open behind a run: it is tried again when the other gaps have shrunk to that.
OPEN_IF_SURE, OPEN_IF_UNSURE = 0.1, 0.4
# An objective's scale is at most this many times its typical variation, whatever the front's worst value is.
OUTLIER = 100.0
# A front below this share of an objective's variation may be a mere end of the true one, in misleading scales.
NARROW = 0.01
# Older corners are forgotten, which keeps the saved state small.
MAX_CORNERS = 500
# The frame is renewed when this share of the front has changed.
RENEWAL = 0.1

# Where runs start

# A run's radius is this many times the distance that it is expected to go, and at least LEAST times its gap.
REACH, LEAST = 1.5, 0.5
# That least radius falls in proportion once this many of the front's widths fit into the box.
SPANS = 3.0
# A run that was cut short is tried again with a smaller radius, down to this share of its gap.
FINEST = 0.01
# A restart is sought among this many of the best rows.
RESTART_CHOICES = 200

# Runs along a ray

# The run sees at least this many of the bank's rows around its centre, which is more than a model takes.
NEAREST = 200
# As shares of the gap: a decrease that counts as progress, and one that fills the gap.
PROGRESS, FILLED = 0.1, 0.25
# It is cut short after this many steps without progress, or n + 3 evaluations; a restart gets twice as many.
POOR_STEPS = 2
# It has nothing to offer once its radius has shrunk to SHRUNK, or its step to TINY of its radius and its gap.
SHRUNK, TINY = 0.1, 0.02

# Variations of the front's points

# The rows in a fit, and the variations of each family: together a few milliseconds.
FITTED = 200
VARIATIONS = 64
# A leap hopes for a value this many standard deviations below the model's: anything in this range.
BOLDNESS = (0.7, 6.0)
# A leap keeps to one family, lest the model's bias always pick the same. Those that reach furthest get most turns.
LEAPS = ("along", "along", "redrawn", "redrawn", "jittered", "crossed")
# The range of a jitter, as a share of each variable's scale.
JITTER = (0.01, 0.3)
# Keeps the system regular when points nearly coincide or leave a direction out.
NUGGET = 1e-10

# Rugged objectives

# The trend search begins after this many results for each of n + 1, by when a smooth problem has its rough front.
TREND_AFTER = 6
# It gets at most this share of the evaluations: less while the other sources gain, and if its model's error
# is under ROUGH of the variation.
TREND_SHARE, ROUGH = 0.6, 0.15
# By the same measure, a mutation is credited with up to this many times a leap's hope.
MUTATION_WORTH = 4.0
# Each use of a parent leaves it this much of its credit.
USED = 0.7
# A variable's chance follows its share of successes, which moves this far with each result, plus the least.
SUCCESS_RATE, LEAST_CHANCE = 0.3, 0.1

# Noise

# Under noise, a row's objectives are estimated from this many rows around it.
SMOOTHED = 100
# A measured level of noise is good to this factor.
MEASURED_WITHIN = 3.0
# The front is found anew when the rows have grown by this factor, since earlier estimates have changed.
REVISION = 1.05
