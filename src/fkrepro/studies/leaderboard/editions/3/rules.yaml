# Edition 3. Its contests are frozen: a change to one, or to a policy beside this file, makes a new edition.
edition: 3
estimators: # those that always take part
  [taylor_noiseless, taylor_reestimate, em_noiseless, em_noisy, exact_expectation,
   multi_step, control_variate, taylor_lambda, implicit, z_regression,
   weighted_control_variate, network, additive_model]
estimator_options: {network: {terminal: true}} # all other options are the defaults
trials: 10 # independent repeats of each fit
margin: 0.1 # the share by which an error must be larger before it counts as worse
region_paths: 1000 # fresh paths on which errors are measured against a ground truth
rollouts: 32 # paths on which a policy's gap is measured
confined: true # whether the policy of a gap is kept where its fit has samples
reference: {paths: 2000, rollouts: 64} # where there is no ground truth

# Each entry stands for one difficulty. It is sampled in two ways, and each way is a contest.
# An entry is kept if its best fit's RAE lies between round-off and 0.25, whoever wins it. The
# entries down to `funnel` are those of edition 2, and draw the same samples.
#
# Every start is spread by about a quarter of what the noise adds over the horizon. Otherwise the
# first steps' samples would nearly coincide, and a policy's gap would test only extrapolation.
#
# `policy` is a stored policy whose rollouts are the reference. Without it, the optimal policy is
# judged against its ground truth. `gap_trials` is the number of trials whose gap is measured.
suite:
  scalar:
    difficulty: a kink in the running cost
    problem: {name: scalar_nonlinear, x0_spread: 0.6}
    drifts: [optimal, suboptimal]
    basis: {name: chebyshev, degree: 6}
    samples: [1000]
    gap_trials: 3
  scalar_coarse:
    difficulty: a coarse step
    problem: {name: scalar_nonlinear, x0_spread: 0.6, steps: 25}
    drifts: [optimal, kick]
    basis: &splines {name: additive, degree: 13, splines: true, penalty: 1.0e-5}
    samples: [1000]
    gap_trials: 3
  volatility:
    difficulty: a kink in the terminal cost, and noise that depends on the control
    problem: {name: uncertain_volatility, x0_spread: 0.04}
    drifts: [optimal, kick]
    basis: *splines
    samples: [1000]
    gap_trials: 3
  obstacle:
    difficulty: a barrier, at two distances off-policy
    problem: &obstacle {name: obstacle, x0_spread: 0.1}
    drifts: [kick_0.25, kick_1]
    basis: {<<: *splines, pairs: all, pair_degree: 7}
    samples: [1000]
    gap_trials: 3
  obstacle_few:
    difficulty: few samples
    problem: *obstacle
    drifts: [optimal, kick]
    basis: {name: chebyshev, degree: 4}
    samples: [60]
    gap_trials: 3
  metastable:
    difficulty: high barriers
    problem: {name: metastable_wells, x0_spread: 0.25, steps: 100}
    drifts: [optimal, kick]
    basis: *splines
    samples: [1000]
    gap_trials: 3
  symmetric:
    difficulty: a ridge between two goals
    problem: {name: symmetric_wells, x0_spread: 0.25, steps: 100}
    drifts: [optimal, kick_0.25]
    basis: *splines
    samples: [1000]
    gap_trials: 3
  shallow:
    difficulty: 50 states
    problem: {name: shallow_wells, x0_spread: 0.18, steps: 25}
    drifts: [optimal, zero_control]
    basis: {name: additive, degree: 4}
    samples: [1000]
    gap_trials: 3
  hjb_coarse:
    difficulty: a coarse step, and a value that is no sum over axes
    problem: {name: hjb_log, dim: 10, x0_spread: 0.35, steps: 5}
    drifts: [optimal, kick_0.25]
    basis: {name: additive, degree: 4, terminal_cost: true}
    samples: [1000]
    gap_trials: 3
  hjb_100:
    difficulty: 100 states
    problem: {name: hjb_log, x0_spread: 0.35}
    drifts: [optimal, kick]
    basis: {name: additive, degree: 2}
    samples: [1000]
    gap_trials: 3
  merton:
    difficulty: noise that depends on nine controls
    problem:
      name: merton
      steps: 30
      x0_spread: [0.6, 0.05, 0.04, 0.06, 0.08, 0.1, 0.09, 0.055, 0.1, 0.04]
    drifts: [optimal, kick]
    basis: {name: additive, degree: 2, pairs: all, terminal_cost: true}
    samples: [1000]
    gap_trials: 0 # a search over nine controls for every estimator would take too long
  coupled:
    difficulty: 20 coupled states, with no ground truth
    problem: {name: coupled_wells, x0_spread: 0.14}
    policy: 2-coupled.npz
    drifts: [optimal, kick]
    basis: {name: additive, degree: 4}
    samples: [1000]
  funnel:
    difficulty: a value that is far from a sum over axes, with no ground truth
    problem: {name: funnel, x0_spread: 0.25, steps: 25}
    policy: 2-funnel.npz
    drifts: [optimal, kick]
    basis: {name: additive, degree: 2, pairs: all, terminal_cost: true}
    samples: [1000]

  # Most large values above are sums over the axes, or functions of such a sum. These three are not.
  # They were fixed before any estimator ran on them. Each has the smallest basis that keeps the
  # rule above, among additive quartics, those with g, and all quadratics with g.
  rotated:
    difficulty: a sum over axes that are not the given ones
    problem: {name: shallow_wells, dim: 10, x0_spread: 0.18, steps: 25, rotation: 2026}
    drifts: [optimal, zero_control]
    basis: {name: additive, degree: 4}
    samples: [1000]
    gap_trials: 3
  tracking:
    difficulty: products of states, and so no sum in any axes
    problem: {name: tracking, x0_spread: 0.25}
    drifts: [optimal, kick]
    basis: {name: additive, degree: 2, pairs: all, terminal_cost: true}
    samples: [1000]
    gap_trials: 3
  max_call:
    difficulty: the largest of ten states, and so kinks between all pairs of them
    problem: {name: max_call, x0_spread: 0.09}
    drifts: [optimal, kick]
    basis: {name: additive, degree: 4, terminal_cost: true}
    samples: [1000]
    gap_trials: 0 # there is nothing to control

# These give the line "exact on LQ". They have one trial, and no part in the score.
linear_quadratic:
  cartpole_lqr: {basis: {name: chebyshev, degree: 2}, samples: [125]}
  mass_chain:
    problem: {name: mass_chain, masses: 3, steps: 50}
    basis: {name: chebyshev, degree: 2}
    samples: [125]

# The error against Δt and against the dimension. They have no part in the score either.
trends:
  - {problem: scalar, vary: steps, values: [25, 50, 100, 200], samples: 500}
  - {problem: shallow, options: {steps: 10}, vary: dim, values: [1, 3, 10, 30], samples: 500}
