"""The trust region's constants. Lengths are in radii unless stated; a "level" is the standard deviation of the noise."""

# The interpolation set
# Points in a fit, over the coefficients of a quadratic. Beyond the limit the cost, which grows as n⁶, outruns the gain.
SET_SURPLUS, SET_LIMIT = 1.5, 150
# Under noise, every point within CLOSE comes on top, up to this many in all.
CLOSE, SET_LIMIT_NOISY = 1.5, 200
# The region may be long and thin, so up to this many times more points are fetched, by plain distance, than are kept.
FETCH = 6
# A value this many times out of line with its neighbours is an outlier, and counts as a failure.
OUTLIER = 1e6
# The bank's first rows, this many, show what size of value is usual. A constraint beyond SENTINEL is never usual.
USUAL_ROWS, SENTINEL = 20, 1e15

# The model
# More residuals than this, and than there are points, are rotated into the few that the points tell apart.
MANY_RESIDUALS = 200
# The variance of a change in the Hessian along the identity, in the first fit and later, and in each diagonal entry for
# each of the n variables; over that of any other entry.
IDENTITY_FIRST, IDENTITY, DIAGONAL = 1e3, 10.0, 1.0
# That of a cubic term along one of the Hessian's own directions, where the curvature is of average size.
RIDGE_CUBES = 0.02
# A prior Hessian that expects changes this many times larger than any seen came from an outlier.
STALE_PRIOR = 1e4
# A composite objective's cheap variables need no trust, so their region is this wide, and at least 1 in z.
CHEAP_REACH = 10.0

# The region's shape
# Axes follow |curvature|^-EXPONENT. One half would make the model round, but trusts its flat directions too far.
SHAPE_EXPONENT, SHAPE_CONDITION = 0.35, 1e8
# The share of the new shape taken at each step.
SHAPE_BLEND = 0.2
# Beyond this many variables the shape would swell the journal, so a resumed run learns it again.
SHAPE_SAVED = 20

# The geometry step
# The set is poised if, along every direction, the squared offsets of the points within the reach add up to POISED.
POISED_REACH, POISED = 3.0, 1e-3
# With many variables the reach is this many times √n: a step along each axis in turn leaves the first that far behind.
POISED_REACH_ROOT = 1.1
# A new point keeps this share of its length away from any point tried already.
APART = 0.3
# Between two steps, at most this many geometry points for each of n + 1: failures may leave the set unpoised for good.
GEOMETRY_LIMIT = 4
# Where this share of the radius holds all the points of a fit, a run has been before, and the radius drops to it.
# Not so beside failures, where that run may have been stopped short.
CROWDED = 0.1

# The ratio test: actual over predicted decrease
ETA_GOOD, ETA_POOR = 0.7, 0.1
# A step this long was cut short by the region; a shorter one is the model's own minimiser.
BOUNDARY = 0.9
# After a good step the radius is GROW times its length. Any success keeps KEEP of it, or SHORT times the length if less.
GROW, KEEP, SHORT = 2.0, 0.5, 10.0
# After a poor step on a poised set, the radius shrinks to the step's length, within these shares.
SHRINK_LOW, SHRINK_HIGH = 0.25, 0.6
# It shrinks by less after a failed evaluation, since the next step will steer round it.
SHRINK_AFTER_FAILURE = 0.8

# The criticality step, and termination
# A predicted decrease below this share of |f| is rounding error.
ROUNDING = 4e-16
# So is one that a move of this share of the tolerance would undo. Without that, flat valleys are walked for ever.
FLAT = 1e-5
# A model that sees no way down is checked at this share of the radius, and last at this many tolerances.
CRITICALITY_SHRINK, LAST_RADIUS = 0.01, 30.0
# Beyond this value, or this distance in z from its start, the run is unbounded.
LOWEST, FARTHEST = -1e150, 1e13

# Spare workers
# They try a longer and a shorter step, then points this share of its length around its end.
LONGER, SHORTER, SPREAD = 2.0, 0.5, 0.4
# The run stops waiting for a step once one of their points gains this share of what it predicted.
OVERTAKE = 0.05
# Or once this many other results for each variable have come in.
STRAGGLER = 0.5

# Hidden constraints
# The separating plane is fitted to the points within this reach, and stands here between the good (-1) and the failed (1).
PLANE_REACH, PLANE_POSITION = 10.0, -0.3
# Along an edge, a run only crawls once its region is this small in z, and ends.
EDGE_RADIUS = 1e-5
# A run that ends with a failure within this reach tries this many points past it.
EDGE_REACH, EDGE_POINTS = 100.0, 3

# Output constraints
# The penalty on a violation is this many times its multiplier; a higher penalty decays by this factor at each step.
PENALTY_FACTOR, PENALTY_DECAY = 1.5, 0.5
# Even an inactive constraint has this share of the penalty that would balance the objective's slope.
PENALTY_FLOOR = 0.1
# An inequality is met within its tolerance, so the best feasible point lies there. Steps may use this share of it.
TOLERANCE_USED = 0.98
# But they stay this distance in z inside, so that rounding cannot carry them out where the tolerance is tiny.
CLEARANCE = 1e-12
# Steps aim inside each inequality by MARGIN times the error expected of its model, so that iterates are feasible
# early; but by no more than MARGIN_LIMIT of its change over the step, nor at the price of half the gain.
MARGIN, MARGIN_LIMIT = 2.0, 0.1
# The augmented Lagrangian's multipliers move when a step is this short of the radius at their last move.
INNER_ITERATION = 0.1
# Its penalty grows tenfold when the violation has not fallen to a quarter; after this many, there is no feasible point.
PENALTY_INCREASES = 12

# Noise
# Noise under this share of |f| is rounding, which the fit bears as it is.
NOISE_ROUNDING = 1e-14
# An |f| under this many levels says nothing of how noise grows with f.
NEAR_ZERO = 10.0
# A point must lead by this many levels to become the centre; a step that the model chose may trail by this many.
SIGNIFICANCE, STEP_ALLOWANCE = 3.0, 2.0
# f shows through the noise where its standard deviation over the region is this many levels.
SIGNAL_TO_NOISE = 2.5
# Noise limits a step that predicts less than this many levels. One that predicts under REPLICATE repeats the centre.
NOISE_LIMITED, REPLICATE = 2.0, 0.01
# Between such steps, this many points for each variable go to the regression.
REGRESSION_POINTS = 0.3
# The radius is then steered, by factors within these limits, to where the model rises by TARGET_SIGNAL levels.
TARGET_SIGNAL, STEER_LOW, STEER_HIGH = 20.0, 0.9, 1.3
# A prediction out by NOISE_ERROR levels is not the model's fault. Up to the limit it may not be, and shrinks gently.
NOISE_ERROR, NOISE_ERROR_LIMIT, SHRINK_UNDER_NOISE = 2.5, 10.0, 0.8
# An error of this many levels, or this share of |f|, is the model's own, and no reason to measure the noise.
MODEL_ERROR_LEVELS, MODEL_ERROR_SHARE = 30.0, 0.3
# Undeclared noise shows as changes in f that keep ROUGH_SHARE of their size over steps ROUGH_SPAN times shorter.
# The steps must be under ROUGH_LENGTH in z, or ripples that are part of f would pass for noise.
ROUGH_SHARE, ROUGH_SPAN, ROUGH_LENGTH = 0.2, 50.0, 2e-5
# This many more points on a line then confirm it, unless the slope somewhere changes by under this share of itself.
ROUGH_POINTS, STRAIGHT = 5, 1e-2
# Averaging goes on for this many evaluations for each of n + 1 when the noise is a large share of the run's whole
# decrease; for none when it is a small one, since then every digit that matters is already right.
AVERAGING, NOISE_LARGE, NOISE_SMALL = 20.0, 1e-3, 1e-7
# For printed digits, below which there is little to find, it goes on for this many.
AVERAGING_ROUNDED = 6.0
