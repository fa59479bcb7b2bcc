"""The tuned constants of APOSMM. Distances are shares of the box, n counts the variables and N the samples."""

# Where runs start

# Runs begin once there are this many samples for each variable.
INITIAL_SAMPLES = 3
# The critical radius holds SIGMA ln N samples. The textbook's 5 is for proofs; it starts runs late.
SIGMA = 1.5
# While that leaves the background idle, it falls by this factor a request, to the least; else it recovers.
EASING = 0.995
LEAST_SIGMA = 0.15
# A point as good as the elite is judged at a smaller one, since a run from there is likelier to pay.
ELITE_SIGMA = 0.4
# A run's first radius, as a share of the critical radius, and at most.
FIRST_RADIUS = 0.3
LARGEST_RADIUS = 0.2
# At most this many points are examined for each request, so that no one request takes long.
LOOKS = 4

# How runs are ranked, and when they merge

# A run's pace is its decrease over this many results for each of n + 1.
WINDOW = 2
# It is promising while this many more such decreases would bring it level with the best point.
HOPE = 3.0
# Once its model is trusted, its pace is the model's miss and this share of its last decrease.
LAST_DECREASE = 0.3
# Values this many noise levels apart may be the same.
NOISE_LEVELS = 3.0
# A run merges into a better one, or a minimum, within this many of its own steps and this share of the critical radius.
MERGE_STEPS = 4.0
MERGE_RADIUS = 0.5
# A run only polishes once its steps are this short, and its latest results gave this little of its whole decrease.
POLISH_RADIUS = 1e-4
POLISH_DECREASE = 1e-5
# A run is overdue after this many times the results that converged runs took on average.
PATIENCE = 3.0

# The shares of the evaluations

# What the trend search leaves, samples and runs with no promise of the best minimum are sure of in these shares.
SAMPLE_SHARE = 0.15
BACKGROUND_SHARE = 0.3
OVERDUE_SHARE = 0.05
# And the best run's guesses. With more variables they fill its model faster, and other runs cost more.
LEADER_PER_VARIABLE = 0.025
LEADER_SHARE = 0.4
# This many of the best runs may speculate. One that only polishes has no need to.
SPECULATORS = 2
# The trend search gets between these shares, by its recent gains beside those of the runs.
TREND_SHARES = (0.2, 0.7)
# It is credited with this share of the spread of its values, so that a run's last digits do not outweigh it.
TREND_CREDIT = 1e-3
# In a very wide box that spread is vast, so it counts as at most this many times the leading run's whole decrease.
SPREAD_PER_DECREASE = 3.0
# Its share falls if a tenth of the budget, sampled evenly, would bring the critical radius below this.
COVERED = 0.3
# A descent of the trend that ends on a smooth model of a wide region cuts the share by the first factor, since local
# runs do better there. One that never held the best point cuts it by the second. The least share keeps it alive.
SMOOTH_CUT, FRUITLESS_CUT = 0.15, 0.5
LEAST_TREND_SHARE = 0.03
# The end of the budget goes first to verifying the best point: this many evaluations for each of n + 1, or this share.
CLOSING, CLOSING_SHARE = 30, 0.2

# The trend search

# The standard deviation with which a descent begins. It ends below the least.
WIDTH, LEAST_WIDTH = 0.2, 1e-3
# The model ranks this many candidates, and the distribution moves towards the best SELECTED of them.
CANDIDATES, SELECTED = 128, 25
# They are ranked with this share of the model's standard deviation as noise, so that a poor model moves it less.
RANK_NOISE = 0.3
# In the first descent n + 1 results renew this share of the covariance. The mean moves MEAN_RATE times as fast.
RATE, MEAN_RATE = 0.6, 2.0
# Whatever the model says, the width then falls by a factor e in this many results for each of n + 1: at first, and later.
FIRST_FOLDING, FOLDING = 5.0, 10.0
# Each descent is this many times slower than the last, which averages over more ripples, up to the slowest.
SLOWING, SLOWEST = 3, 27
# But one is planned to end within the budget, if it takes this many foldings' worth of all evaluations.
PLANNED_FOLDINGS = 5.0
# A model is fitted to this many points for each of n + 1, and to at most so many: its cost is cubic in them.
FITTED, MOST_FITTED = 12, 150
# They are chosen among the last fit's and the latest RECENT, one to a cell this many standard deviations wide.
RECENT, CELL = 600, 0.1
# A model is smooth if it predicts a point left out to this share of the spread. That ends a descent that has stopped gaining.
SMOOTH = 0.02
# Below this width a region is narrow: a descent that does not hold the best point for STALE results
# for each of n + 1 then leaves the rest to a local run.
NARROW, STALE = 0.04, 5
# After one fit in this many, the model's minimum is evaluated; after the others, a point that might be lower.
GREEDY = 3
# Those are also sought around the best point, with steps down to this share of the width.
CLOSE = 0.2
# That minimum is sought within this many times the typical distance from the mean, in ROUNDS rounds of TRIES.
REACH, ROUNDS, TRIES = 2.1, 4, 48
# A trend point is judged at this many widths' share of the critical radius, since its neighbours are closer.
TREND_SPACING = 3.0
# Values above a jump of this factor are penalties, which would flatten all others in the model.
PENALTY_JUMP = 1e3

# Focused samples

# The share of samples drawn around the best points. It falls with the critical radius, as even sampling gets fine enough.
FOCUS_SHARE = 0.7
FOCUS_PER_RADIUS = 2.5
# The best ELITE + √N samples are the elite.
ELITE = 5
# A focused sample is drawn around one of this many best, the k-th with a chance that falls like 1/k.
ANCHORS = 10
# This often those are the centres of runs; else samples.
RUN_SHARE = 0.2
# And this often it is drawn around the mean of the best even samples, which marks the middle of a broad valley.
MIDDLE_SHARE = 0.4
# It comes from a copy of the domain, shrunk towards that point by a log-uniform factor between these.
# In few dimensions the factor goes lower, to the spacing of the samples.
SHRINK = (0.25, 0.8)
# Focused samples are shared among anchors and factors, so a shrunk copy holds about one in this many.
SPREAD = 8.0
