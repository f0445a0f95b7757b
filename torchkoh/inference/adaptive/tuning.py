"""The default sampler's constants, and what it may spend. Both depend on sizes and never on a clock."""

from dataclasses import dataclass

from torchkoh.inference.session import Session

# Which path a problem takes. Costs are the estimated microseconds of one evaluation.
MANY = 20  # With more unknowns, mixtures cannot cover a posterior, so Markov chains take over at once.
CHEAP, DEAR, VERY_DEAR = 5, 100, 300  # Stages shrink at the first and last; from the second, differences do not pay.
PRIOR_MARGIN = 80.0  # Points this far below the log prior of all that matters are rejected unseen: a solver may hang.

# When to stop. A minor mode or a heavy tail makes an sd far less precise than the ESS suggests.
SD_ERROR = 1.3  # The largest relative Monte Carlo error of an sd, times the root of the ESS. A Gaussian has 0.71.
SD_BATCHES = 64  # That error comes from the scatter of so many batches.
MOST_EXTRA_DRAWS = 8  # Times the ESS asked for, after which the sds are left as they are.

# Tempering.
SURVIVING_SHARE = 0.4  # The effective share of particles that a rise in temperature leaves.
MOST_STAGES = 200
PRIOR_ATTEMPTS = 40  # Populations drawn from the prior before a likelihood that always fails is refused.
STAGE_COMPONENTS = 24  # The most that a population's mixture has.
GOOD_JUMPS, USEFUL_JUMPS = 0.55, 0.15  # Acceptances below which the mixture grows, and below which it is not used.
RENEWED, LOCAL_WORTH = 0.6, 0.25  # A stage ends with this share renewed; a local move counts this much of a jump.
STAGE_TRAJECTORIES, STAGE_LEAPFROGS = 2, 10  # Hamiltonian moves at each temperature, and the most steps of each.
THIN, STRAIGHTER = 0.4, 2.5  # Below this acceptance other coordinates are tried, and taken if they gain these nats.
MOST_RESTARTS = 2  # In other coordinates.

# Searching for modes.
MOST_MODES = 24
HOPELESS = 25.0  # An optimiser this far below the best log density is given up.
LONGEST_STEP, WIDEST_VARIANCE = 2.0, 4.0  # Of an optimiser and of a Laplace approximation, in prior sds.
SWEEP_WIDENING, SWEEP_STARTS = (1.5, 4.0), 6  # A sweep's spread over a population's, and the optimisers from it.
MODE_TOLERANCE = 0.01  # The gain in log density at which an optimiser stops.
LEAST_MODE_MASS = 1e-3  # By Laplace's approximation. A mode with more gets particles of its own.
MOST_UNFOUND, MOST_UNFOUND_UNSAID = 0.01, 0.025  # Estimated unfound mass that ends the search, and that is a problem.
NEAR, NEAR_PER_UNKNOWN = 9.0, 0.3  # A search came near a point if its log importance weight there is below this.
SINGLETON_DRAWS, SINGLETON_ASCENTS = 200, 12  # The points on which that is judged, and the most that are optimised.

# Mixtures. A proposal is safe only with heavier tails than its target, so each component has a wide twin.
LEAST_DEGREES = 8.0  # Of a component; it has as many as there are unknowns, if that is more.
TWIN_SHARE, TWIN_DEGREES, TWIN_SCALE = 0.07, 3.0, 1.6
PRIOR_SHARE, PRIOR_DEGREES = 0.01, 4.0  # One more component resembles the prior.
MOST_COMPONENTS = 80
EVEN_SHARE = 0.05  # Of the weight, spread over all components alike.
LEAST_WEIGHT = 1e-4  # A lighter component is dropped.
FITTED_NUMBERS = 2**21  # Components times unknowns times points in one fit, which keeps it under a second.
FEW_STEPS, MANY_STEPS = 3, 6  # Of expectation-maximisation, without and with new components.

# Importance sampling.
MOST_ROUNDS, KEPT_ROUNDS, LARGEST_ROUND = 24, 6, 8000
EXCELLENT, FAIR, LOW, POOR = 0.6, 0.3, 0.15, 0.04  # Efficiencies, which are the effective shares of a round's draws.
PROGRESS = 1.1  # Rounds end when the efficiency has not grown by this factor for a while.
PARTICLE_SHARE = 0.15  # Of the weight in a fit, which goes to the tempered particles.
HEAVY_WEIGHT = 15.0  # Over the efficiency: a particle with a larger importance weight is neglected.
NEGLECTED = 0.03  # The tolerated sum over neglected mass of its leverage, which is its largest squared standard score
CENTRAL_LEVERAGE = 3.0  # plus this. So about 0.5% may be neglected in the middle, and far less in a tail.
LEAST_VISITS = 500  # In the last check, a weight is heavy above the number of proposals over this.
CHECKED_DRAWS, CHECK_TRAJECTORIES, CHECK_LEAPFROGS = 256, 3, 32  # That check's sizes. Trajectories need a curved fit.
CURVED = 1.5  # Nats from the nearest Gaussian. Beyond this, random walks cannot follow a ridge to its ends.
TAIL_CAUTION = 3.0  # Draws reach only part of a heavy tail, so neglect and chains' errors count this many times.
HEAVY_KURTOSIS = 10.0  # With more, the tails decide an sd, and the check makes trajectories into them.
MOST_DOUBTS = 3  # After so many failed checks, cheap Markov chains take over.
MOST_REFITS = 3  # After sampling has begun. Then Markov chains take over.
LEAST_EFFICIENCY = 0.005
PARETO_LIMIT = 0.7
LONGEST_REPEAT = 8  # The most draws that are made for each effective one.
MOST_SHRINKINGS = 16  # Of a proposal none of whose draws has a density.

# The autoregressive proposal.
AUTOREGRESSIVE_UNKNOWNS = range(2, 31)
AUTOREGRESSIVE_DEGREES, AUTOREGRESSIVE_POINTS = 10.0, 6000  # Of its Student-t, and the most in a fit.
AUTOREGRESSIVE_SHARES = 0.1, 0.75  # Of the draws: below the first it is not used.
RIDGE = 5.0  # Each coefficient is shrunk to zero with the weight of this many draws.
BEND_LIMIT, SQUARE_LIMIT = 4.0, 6.0  # Standard scores beyond which its features level off.
MOST_SKEW, SKEWS = 0.6, 13

# The neural proposal.
WIDTH, PEAKS = 48, 4  # Hidden units, and logistic components for each unknown.
LOOSE = 0.2  # An unknown is loose if the sd of its prior quantile is above this. Under the prior it is 0.29.
PRIOR_WIDTH = 0.6  # That of a logistic distribution which is close to a standard normal.
FROM_PRIOR_IF_LOOSE, FROM_PRIOR_IF_TIGHT = 0.04, 0.005
NEURAL_TWIN_SHARE, NEURAL_TWIN_SCALE, NEURAL_TWIN_FROM_PRIOR = 0.25, 1.5, 0.5
NEURAL_SHARES = 0.3, 0.95  # The least and the most of the draws that it makes.
FLATTENING = 0.35  # The power of an importance weight in training: points beside a sheet also show where it lies.
MOST_RECORDS, TRAINING_BATCH = 250_000, 384
FRESH_STARTS = (0, 3, 7, 12, 18)  # A network keeps the quirks of its first, scant data, so these trainings start anew.
FRESH_STEPS, FURTHER_STEPS, FRESH_RATE, REFINING_STEPS, REFINING_RATE = 600, 250, 0.01, 500, 0.004  # Of Adam.
UNDERFIT_WALKERS, UNDERFIT_MOVES, UNDERFIT_WEIGHT = 96, 24, 0.7
LEARNED = 0.2  # The efficiency at which training ends.

# Markov chains.
TARGET_ACCEPTANCE, TARGET_WITHOUT_GRADIENTS = 0.6, 0.25
LEAST_CHANCE = 0.02  # Of acceptance, in its harmonic mean.
MOST_WALLED = 0.5  # The share of trajectories that may end where the density is zero, before they are shortened.
CAUTIOUS_SHARE, CAUTIOUS_STEPS, USUAL_STEPS = 0.15, (0.1, 0.5), (0.75, 1.15)  # Small steps can enter a funnel's neck.
DIVERGENCE = 1000.0  # An error in energy.
MOST_DIVERGENT = 0.01  # Of the cautious trajectories. With more, a region that they cannot enter may hold mass.
LONGEST_MOVE = 10.0  # Of one leapfrog step, in prior sds.
MOST_LEAPFROGS, DURATION = 96, 2.5  # The longest trajectory, in steps and in sds of the widest direction.
DIFFERENCE = 0.1  # The step of a central difference, as a share of the leapfrog's.
SHORTEST = 0.2  # Each trajectory takes from this share of the longest one to all of it.
WILD_GRADIENT = 2.0  # Times the median length. Longer gradients are cut down, lest they rule the metric.
METRIC_RIDGE = 0.01  # Keeps the last metric in directions that too few points span.
WINDOWS = (5, 8, 12, 6)  # Iterations of tuning. After each but the last, the metric is estimated again.
MOST_TRIES, CALL_COST = 32, 600  # Proposals for each chain in a jump, which cost about as much as its trajectory.
SAMPLING_TIMES = 10  # The least length of each chain, in autocorrelation times.
STALLED_TIMES, STALLED_AFTER = 4, 45  # Chains that span fewer after so many iterations are tuned again.
DRIFT = 4.5  # Standard errors by which the halves of the chains may differ.
MOST_CALLS = 60_000  # Of the density, after which the chains give up.


@dataclass(frozen=True)
class Budget:
    """The sizes of the stages.

    Attributes:
        particles, moves: The size of a tempered population, and the most moves at each temperature.
        starts: Optimiser starts from the prior, for each search.
        proposals: Draws in a round of importance sampling.
        searches: The most independent searches for modes.
        evaluations: After this many, sampling gives up.
        hamiltonian: Whether gradients are worth their cost.
        sweep: Draws beyond each population, in search of narrow modes. They serve only with a few unknowns.
        direct: Whether importance sampling is skipped.
        learns: Whether a neural network is trained if mixtures fit badly.
        cheap_chains: Whether Markov chains cost so little that they take over after a few failed checks.
    """

    particles: int
    moves: int
    starts: int
    proposals: int
    searches: int
    chains: int
    evaluations: int
    hamiltonian: bool
    sweep: int = 0
    direct: bool = False
    learns: bool = False
    cheap_chains: bool = False


def free_numbers(dimension: int) -> int:
    """How many numbers describe one component of a mixture."""
    return (dimension + 1) * (dimension + 2) // 2


def budget_of(session: Session) -> Budget:
    size, cost, differentiable = session.density.dimension, session.density._cost, session.density.differentiable
    numbers, most = free_numbers(size), int(max(min(3e8 / cost, 2e7), 100 * session.ess + 1e5))
    hamiltonian = differentiable or cost < DEAR
    chains = 32 if cost >= DEAR or not differentiable else 256 if cost < CHEAP else 128
    if size > MANY and hamiltonian:
        return Budget(
            max(chains, session.density._unscaled + 64), 4, 4, LARGEST_ROUND, 2, chains, most, True, direct=True
        )
    learns = cost >= DEAR and size in AUTOREGRESSIVE_UNKNOWNS
    sweep = min(40 * 7**size, 80_000) if size <= 6 and cost < 1 else 0
    rest = (chains, most, hamiltonian, sweep, False, learns, differentiable and not learns)
    if cost < CHEAP:
        return Budget(max(512, 16 * size), 8, 24, max(3000, 25 * numbers), 8, *rest)
    if cost < VERY_DEAR:
        return Budget(max(384, 20 * size), 6, 8, max(2000, 20 * numbers), 8, *rest)
    return Budget(max(160, 12 * size), 4, 4, max(800, 12 * numbers), 6, *rest)
