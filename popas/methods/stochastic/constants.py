"""The tuned constants of the stochastic methods. Lengths are in scaled coordinates."""

# The loop

# Noise below this share of |f| is rounding, and the best row is then the answer.
ROUNDING = 1e-13
# A value this many times the first and the RECENT latest ones is a failure in disguise. Rare events are far smaller.
OUTLIER, RECENT = 1e12, 15
# The first points: the start, and two this share of the radius away in case it fails or is an outlier. Each
# failure of all three sends the next this much further.
FIRST_POINTS, FIRST_DISTANCE, FURTHER = 3, 1e-2, 4.0
# Convergence is judged over an epoch of this many steps for each variable, and as many again.
EPOCH = 8
# This many failed probes in a row are no accident.
STREAK = 3
# This many identical values in a row, for each variable and one more, show that the steps resolve nothing.
IDENTICAL = 4
# An end is confirmed by the trust region up to this many variables, and beyond that by polls, which need no fits.
MOST_MODELLED = 100
# A coordinate beyond this is on its way to infinity.
DIVERGED = 1e15
# With no budget to spend, a search that has settled in the noise ends after this many evaluations a variable.
ENOUGH = 1000
# Past this share of the budget the noise is not measured again: what is left is for the answer.
LAST_MEASUREMENT = 0.85
# Heavy noise needs differences wider than the first step, by up to this factor.
WIDEST = 5.0

# The answer under noise

# It is estimated anew whenever the evaluations have grown by this factor, and by at least GAP.
GROWTH, GAP = 1.5, 40
# Each candidate is evaluated for this share of the evaluations so far, more at the end, and within these counts.
SHARE, LAST_SHARE, FEWEST, MOST = 0.01, 0.025, 3, 200
# The average is the answer unless the last iterate, or the earlier answer, is this many standard errors better.
SIGNIFICANCE = 2.5
# Repeats lie this share of the iterate's recent movement apart, so that noise which is fixed by the point varies too.
APART = 1e-4
# The search has settled when this many times the evaluations have not lowered f by a noise level.
PATIENCE = 2.0

# Stochastic approximation

# A gradient counts as at most this many times the recent root-mean-square one.
CLIP = 5.0
# The gain's first window closes after this many steps.
FIRST_WINDOW = 4
# The half-width of a difference is this share of the distance lately moved, times k^(1/6). Noise that makes the
# iterate wander so widens the differences, and they shrink like k^(-1/6), which is best for a smooth f.
WIDTH = 0.7
# Without noise, only rounding stands against a narrow difference.
QUIET_WIDTH = 1e-3
# A point asked for twice is moved by this share of that distance, so that it tells something new.
NUDGE = 1e-3

# Random gradient and coordinate descent

# The first few probes spend a third point on the curvature; then one in this many does.
FIRST_CURVATURES, CURVATURE_EVERY = 2, 5
# So do those after a curvature this many times less than the mean.
STALE = 2.0
# That point is at least this many difference steps away, so that the noise is a small part of what it shows.
THIRD_POINT = 10.0
# The weight of a new curvature, or step length, in its running mean.
SMOOTHING = 0.3
# Weighted by the slope, the curvature along a random direction is 1 to 3 times the plain mean.
SAFETY = 2.0
# Progress is judged after this many steps for each variable. While it lasts, damping is eased by RELAX each time.
DAMPING_EPOCH, RELAX = 4, 0.7

# Random search, and coordinate descent with partials

# After each rejection, the value to beat rises by this many noise levels, so that a lucky draw cannot hold the place.
THRESHOLD_DRIFT = 0.2
# Random steps are kept at the length where this share succeed: Rechenberg's one-fifth rule.
SUCCESS = 0.2
# A change in f within this many noise levels says that the step was too short to tell.
UNCLEAR = 2.0
# A known constraint this near is active.
ACTIVE = 1e-9

# Sample averages

# This many nearby averages are searched for one that shows how a failed scenario differs from the rest.
NEARBY = 8
