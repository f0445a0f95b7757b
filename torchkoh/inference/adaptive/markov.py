"""Many Markov chains in lock step, for many unknowns and for posteriors that no fitted proposal covers.

Each iteration is a local move, Hamiltonian if gradients pay, and a jump to a draw of the proposal, which carries chains
between modes. The step, the metric and the length of a trajectory are learned across the chains.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchkoh.inference.adaptive import tuning
from torchkoh.inference.adaptive.hamiltonian import Hamiltonian, tuned_step
from torchkoh.inference.adaptive.moves import Particles
from torchkoh.inference.adaptive.proposal import Proposal, bridge_evidence, has_heavy_tails
from torchkoh.inference.adaptive.resampling import progress_of
from torchkoh.inference.adaptive.tuning import Budget
from torchkoh.inference.adaptive.weights import Weighted
from torchkoh.inference.chains import Chains
from torchkoh.inference.diagnostics import convergence_figures
from torchkoh.inference.session import CHAINS, Draws, Session, as_chains


@dataclass
class MarkovState:
    """The chains and their tuning.

    Attributes:
        kernel: Its step also serves the moves without gradients.
        tries: How many proposals each chain chooses among in a jump.
        window, stretch: The present one of `tuning.WINDOWS`, and how many times as long they all are.
        totals: Sums over the iterations in `chains`, by name.
        calls: Those of the density so far.
    """

    particles: Particles
    kernel: Hamiltonian
    chains: Chains
    tries: int = 1
    window: int = 0
    stretch: int = 1
    next_check: int = 0
    totals: dict[str, float] = field(default_factory=dict)
    calls: int = 0

    def clear(self) -> None:
        self.chains, self.totals, self.next_check = Chains(self.chains.most), {}, 3 * tuning.SAMPLING_TIMES

    def rough_draws(self) -> Draws:
        problem = "The chains were still being tuned, so the draws are only a rough guide."
        return Draws(as_chains(self.particles.points), problems=[problem])

    def draws(self) -> Draws:
        """Each chain of the result holds a quarter of these, one after another."""
        points, log_densities = (part.reshape(CHAINS, -1, *part.shape[2:]) for part in self.chains.arrays())
        figures: dict[str, Any] = {name: total / self.chains.steps for name, total in self.totals.items()}
        draws = Draws(points, log_densities, statistics=figures)
        figures |= {"moves": "Crank-Nicolson", "step_size": self.kernel.step, "walkers": len(self.particles)}
        if "divergences" in figures:
            share = figures["divergences"] / (tuning.CAUTIOUS_SHARE * len(self.particles))
            figures |= {"moves": "Hamiltonian Monte Carlo", "divergences": int(self.totals["divergences"])}
            if share > tuning.MOST_DIVERGENT / 10:
                (draws.problems if share > tuning.MOST_DIVERGENT else draws.warnings).append(
                    f"{share:.1%} of the trajectories with small steps diverged, so the draws may miss a narrow part "
                    "of the posterior. Keep sds and length scales away from zero by their priors."
                )
        return draws


def _move_locally(session: Session, proposal: Proposal, state: MarkovState, budget: Budget) -> dict[str, float]:
    generator, particles, kernel = session.generator, state.particles, state.kernel
    gain = (state.window < len(tuning.WINDOWS)) / math.sqrt(1 + state.chains.steps / 4)
    if budget.hamiltonian:
        figures = kernel.move(session, particles, tuning.MOST_LEAPFROGS // (2 - budget.direct), gain)
        state.calls += int(figures["leapfrog_steps"])
        return figures
    accepted = []
    for _ in range(math.ceil(session.density.dimension / 2)):
        sizes = kernel.step * generator.uniform(0.5, 1, len(particles))
        accepted.append(particles.offer(session, *proposal.mixture.crank_nicolson(particles.points, sizes, generator)))
    acceptance, state.calls = float(np.mean(accepted)), state.calls + len(accepted)
    kernel.step = tuned_step(kernel.step, acceptance, tuning.TARGET_WITHOUT_GRADIENTS, 2 * gain)
    return {"acceptance": acceptance}


def _jump(session: Session, proposal: Proposal, state: MarkovState) -> float:
    """Each chain chooses among its own point and some fresh proposals, by their importance weights."""
    particles, count = state.particles, len(state.particles)
    weighted, drawn = proposal.draw(session, state.tries * count)
    log_weights = np.r_[particles.log_densities - proposal.mixture.log_density(particles.points), weighted.log_weights]
    chosen = (log_weights + session.generator.gumbel(size=len(log_weights))).reshape(-1, count).argmax(0)
    state.particles = particles.joined(drawn).rows(chosen * count + np.arange(count))
    return float(np.mean(chosen > 0))


def _end_window(session: Session, proposal: Proposal, state: MarkovState, budget: Budget) -> None:
    """Fit the proposal and the metric to the later draws, and let jumps cost what trajectories do if they serve."""
    points, log_densities = (np.concatenate(part[:, part.shape[1] // 3 :]) for part in state.chains.arrays())
    density, steps, evidence = session.density, state.chains.steps, proposal.rounds[-1].log_evidence
    proposal.particles, proposal.curved = state.particles.rows(slice(None)), True
    proposal.rounds = proposal.rounds * (not budget.direct)
    proposal.add(session, Weighted(points, np.full(len(points), evidence), len(points)), log_densities)
    if budget.hamiltonian:
        count = 4 * max(budget.chains, density.dimension)
        state.kernel.learn_metric(session, session.generator.permutation(points)[:count])
    if state.window or not budget.direct:
        proposal.trainer = None
        proposal.refit(session, grow=not budget.direct)
    calls = state.totals.get("leapfrog_steps", steps) / steps * tuning.CALL_COST
    affordable = calls / (len(state.particles) * (density._cost + len(proposal.mixture) * density.dimension / 50))
    useful = state.totals["jump_acceptance"] > tuning.LEAST_EFFICIENCY * steps or not budget.direct
    state.tries = int(np.clip(affordable * useful, 1, tuning.MOST_TRIES))


def _mixing(chains: Chains) -> tuple[float, bool]:
    """How many autocorrelation times each chain spans, at worst, and whether the chains still drift together.

    The first comes from the scatter of the chains' means, for each unknown, its square and the log density. Unlike
    ranks, squares notice a single chain that is stuck far out.
    """
    points, log_densities = chains.arrays()
    values = np.concatenate([points, (points - points.mean((0, 1))) ** 2, log_densities[..., None]], axis=2)
    early, late = (part.mean(1) for part in np.array_split(values, 2, axis=1))
    times = values.var((0, 1)) / np.maximum((early + late).var(0, ddof=1) / 4, 1e-300)
    drift = np.abs((late - early).mean(0)) > tuning.DRIFT * (late - early).std(0, ddof=1) / math.sqrt(len(points))
    return float(times[values.var((0, 1)) > 0].min()), bool(drift.any())


def _begin(session: Session, proposal: Proposal, budget: Budget) -> MarkovState:
    """A chain starts at each mode, so that one which the others cannot reach shows as a failure to mix."""
    modes, generator = proposal.modes[: budget.chains // 8], session.generator
    points = np.vstack([modes, generator.choice(proposal.particles.points, budget.chains - len(modes), replace=False)])
    points, kernel = generator.permutation(points), proposal.kernel or Hamiltonian(np.diag(points.std(0) + 1e-300))
    if budget.hamiltonian:
        kernel.learn_metric(session, proposal.particles.points[: 4 * max(budget.chains, len(kernel.factor))])
    particles = Particles(points, *session.density.parts(points))
    return MarkovState(particles, kernel, Chains(max(100_000, 10 * session.ess)))


def sample_by_chains(session: Session, proposal: Proposal, budget: Budget) -> Draws:
    state = session.state("chains", lambda: _begin(session, proposal, budget))
    patience = tuning.STALLED_AFTER * (3 if session.density.dimension > tuning.MANY else 1)
    while True:
        tune = state.window < len(tuning.WINDOWS)
        session.keep(state.draws if state.chains.steps and not tune else state.rough_draws)
        figures = _move_locally(session, proposal, state, budget) | {"jump_acceptance": _jump(session, proposal, state)}
        state.totals = {name: state.totals.get(name, 0) + value for name, value in figures.items()}
        state.chains.add(state.particles.points[:, None], state.particles.log_densities[:, None])
        figures = {"acceptance": figures["acceptance"], "step_size": state.kernel.step}
        figures["log_density"], steps = state.particles.log_densities.mean(), state.chains.steps
        spent = session.density._tally.evaluations > budget.evaluations or state.calls > tuning.MOST_CALLS
        if tune:
            session.report("tuning", state.window / len(tuning.WINDOWS), None, **figures)
            if steps >= state.stretch * tuning.WINDOWS[state.window]:
                if state.window < len(tuning.WINDOWS) - 1:
                    _end_window(session, proposal, state, budget)
                state.window += 1
                state.clear()
        elif steps >= state.next_check:
            draws, (times, drifting) = state.draws(), _mixing(state.chains)
            if (done := times / tuning.SAMPLING_TIMES) > 1:
                caution = tuning.TAIL_CAUTION if has_heavy_tails(np.concatenate(draws.points)) else 1
                done = min(progress_of(draws, session, caution), done)
                figures |= convergence_figures(draws._diagnostics)
            session.report("sampling", min(done, 1), draws.points, **figures)
            if spent or (done > 1 and not drifting):
                if times < tuning.SAMPLING_TIMES or drifting:
                    draws.problems.append(
                        f"The chains {'still drift' if drifting else f'span only {times:.1f} autocorrelation times'}: "
                        "the posterior has separate modes or a very thin part. Narrow the priors, or fix parameters "
                        "that the data cannot tell apart."
                    )
                draws.log_evidence = bridge_evidence(session, proposal, draws, 2 * budget.proposals)
                return draws
            state.next_check = math.ceil(steps * np.clip(1.05 / max(done, 0.1), 1.15, 1.6))
            if times < tuning.STALLED_TIMES and steps >= state.stretch * patience:
                _end_window(session, proposal, state, budget)
                state.window, state.stretch = len(tuning.WINDOWS) - 2, 2 * state.stretch
                state.clear()
            elif drifting:
                state.clear()
                state.next_check = steps
        session.commit()
