"""Every tuned number of the fitter, with its reason. benchmarks/fit.py measures what a change does.

Rough rules share a few round shares, such as `MINOR` and `NEARLY`, so a change to one of those reaches far.
"""

# How much data is fitted. Longer records are averaged down, since the time goes with the number of points.
MOST_POINTS = 1500
MOST_INPUT_POINTS = 12_000  # a few for each point of the response, since an input has the finer detail
OVERVIEW_POINTS = 5000  # for finding edges, which is cheap
WINDOW_POINTS = 500  # one step needs fewer than a whole record
QUICK_POINTS = 150  # enough to tell whether a window holds a step
POINTS_IN_A_SWING = 60  # with fewer, averaging would blur the edges
MOST_EDGES = 12  # each adds a parameter to every iteration, and more of them teach little
FEWEST_SAMPLES = 12  # twice the parameters of a simple fit
FEW_SAMPLES = 5  # the shortest run that is not taken for chance
LARGEST_READING = 1e100  # its square still fits in a float
FEWEST_LEVELS = 3.5  # hum flickers across three levels of a converter, and shows no lag

# Noise.
SIGNIFICANT = 3  # standard deviations, which chance passes once in 700 times
NOISE_SPAN = 8  # thousands of samples of white noise span 4 to 7 standard deviations
CORRELATED = 3  # noise is filtered if long means are this much noisier than single samples predict
LOWEST_BAND = 12  # cosine terms. The fit absorbs several, and some must be left to measure
SUDDEN_KURTOSIS = 10  # that of normal increments is 3, and uneven bins add some
CLEARER_THAN_CHANCE = 25  # a step's height over its residual. The best piece of a random walk reaches 12

# Misfits, as shares of the swing and beyond the noise.
EXACT = 2e-5  # rounding in a file's digits
TIDY_MISFIT = 0.0025  # no part of the record could do usefully better
HARMLESS_MISFIT = 0.01  # about the noise that recovery adds anyway
POOR_MISFIT = 0.015  # shows in the recovered step, and is worth a warning
USELESS_MISFIT = 0.06  # this is not a lag
PEAK_TO_RMS = 0.25  # a miss in one place counts at this share of its peak

# What a further term must do. It must also be `SIGNIFICANT`.
SLIGHT_EFFECT = 0.003  # of the swing. Sensors are no more linear than this, and long records would resolve it
FLAW_TO_EFFECT = 10  # times what the best fit still misses by, since the term may be fitting that flaw
RAMP_EFFECT = 0.02  # of the swing. A ramp is much like a pole, and removing that does good even if it was one
RARE_TERM = 1.6  # parameters for a zero, a ramp, a drift or half a resonance, which poles can imitate

# Shares that sort the moves of a record.
SMALLEST_MOVE = 0.02  # of the swing. A smaller one could not spoil a fit
ARRIVAL = 0.04  # of the swing: near enough to the end for a settling signal to have slowed
DISTURBING = 0.1  # of a step. Anything smaller does not end its window
SMALL = 1 / 3  # of the record's main move. It may be a bump of the noise, if it is also under
HIGHEST_BUMP = 15  # times the noise on its own time scale
LEVELLED = 0.15  # of a step: the most that it may still move in the last third of its window
MINOR = 0.2  # a move this much smaller than another is more likely a knock than a step
MOST_OF = 0.6  # clearly more than half
NEARLY = 0.8  # two rough measures that are this close may be equal

# Windows.
SLOWING = 6  # a burst ends where its speed has fallen by this factor. One pole is then 83% of the way
WORTH_OF_SPEED = 0.35  # a step that is seven times faster is worth as much as one that is twice as high
LONGEST_SPAN = 60  # durations of the move. A longer window tells no more
UNSEEN_ERROR = 0.006  # of the step. A perfect fit leaves this much doubt, so a long window may miss a little
DOUBTFUL_SHARE = 0.02  # of what a fit puts down to the surroundings counts as its error
FIRST_REACH = 3  # durations of a move, after which one pole is within 0.5%
GROWTH = 2.2  # from one window to the next. Smaller steps cost time and gain nothing
AGREEMENT = 1.5  # steps made by hand differ by this much in speed. Beyond it they are not fitted together
DIFFERENT_SPEEDS = 1.15  # a smaller difference leaves under 5% after a recovered step
CABLE_DELAY_S = 10e-6  # one copy of an edge may as well be a second step, unless it comes this soon

# The sensor or its surroundings. A pair's zero over its pole is the step over the level that it ends at.
SEEN_TAUS = 2.5  # a term that is followed for this long has shown 92% of itself
DROOP = 5.0  # no sensor overshoots by this much
LEAK = 1.5  # an overshoot of this size is a leak, if it is also
LEAK_SLOWNESS = 12  # times slower than the sensor
LONGEST_RAMP = 4  # time constants for each pole. A longer one hides the lag
RINGING_DAMPING = 0.4  # above this, a resonance swings back at most once

# Frequency responses.
FEWEST_FREQUENCIES = 5  # two on each side of a corner
MOST_FREQUENCIES = 1000  # a denser sweep is averaged down
FIRST_POINTS = 3  # give the gain and the phase at low frequencies, in spite of one outlier
REAL_FREQUENCIES_HZ = (1e-9, 1e15)  # anything else is an instrument's code for no value
POOR_SWEEP_MISFIT = 0.02  # of the gain. Analysers are good to about 1%
FAINT_GAIN = 0.15  # of the first gain. Below it, noise and feedthrough rule, so a point counts for less
LOST_GAIN = 3  # nepers below the peak, and
LOST_SCATTER = 0.3  # nepers from point to point: the gain is then lost in noise
BEYOND_THE_SWEEP = 3  # a corner this far above the last frequency still bends the gain by 5%

# A reference.
WHITENING_ORDER = 4  # enough for a wander and one bump in the spectrum
CLEARLY_CLOSER = 0.98  # the whitened fit must beat the plain one by this share, since noise biases it more
ANY_CLOSER = 0.99  # the most error after deconvolution, as a share of that before
COVERED = (
    0.97  # by the band. More than 95%, since the plant and the smoothing were chosen to suit this record
)
SMOOTHING_LAGS = (1e-3, 3.0)  # the range in which the smoothing is sought
SMOOTHING_ROWS = 20_000  # enough to find it, if they also span `REACH` lags

# The check.
HELPS = 0.9  # the most error after recovery, as a share of that before
HOPELESS = 0.25  # of the step: a result with more error than this is of no use
LEAST_LAG = 0.4  # samples. Noise alone can fake a shorter one
MUCH_FLATTER = 0.7  # a slower recovery is preferred if it leaves less than this share of the error
SETTLING_TRIES = 8  # over a decade, so a third apart

# Channels.
MOST_RESPONSES = 3  # to try, before the refusal of the first stands
STIMULUS_SPEEDUP = 8  # sensors in one place differ by less, so a channel this much faster is the stimulus
CLARITY_ENOUGH = 300  # a step this many times its residual is as clear as any

# The solver. These decide how soon it finds a fit, and not which fit is best.
FASTER_GUESSES = (0.4, 0.1, 0.02)  # a new term over the present one, and a new resonance's damping
RAMP_GUESSES = (2.5, 3.5, 4.5)  # mean delays. A ramp of 3.5 spreads a step as much as one pole does
SPEEDUP_GUESSES = (2.0, 8.0)
TAIL_GUESSES = (0.7, 0.93, 1.07, 1.6)  # a new zero over its pole
REACH = 30  # a value this far beyond what the data spans makes no difference to it
DAMPINGS = (1e-5, 0.999)
LEAST_POLE_RATIO = 1.02  # equal poles have equal derivatives, so intervals are worked out this far apart
MOST_EVALUATIONS = 25
ROUGH_TOLERANCE = 0.03  # of the way to the best cost so far
FINE_TOLERANCE = 0.1  # of one point's share of the cost
SINGULAR = 1e-9  # a column that adds less than this to the others is redundant
