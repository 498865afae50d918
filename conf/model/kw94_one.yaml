# @package _global_
# Normal shocks. Use estimator=nfxp.
model:
  _target_: torchddc.models.keane_wolpin_94
  version: one
  horizon: 40
  draws: 500
  likelihood_draws: 200
  smoothing: 500
  sequence: sobol
  interpolation: null
agents: 1000
replications: 1
chunk_size: 1
checkpoint: true
