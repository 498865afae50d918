# Choice shares by period, and their transitions. For others, give moments a list of _target_s.
moments:
  _target_: torchddc.SimulatedMoments
  transitions: ${transitions}
  weights: diagonal
  simulations: null
  seed: 0
