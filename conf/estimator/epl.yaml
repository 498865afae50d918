# For games.
epl:
  _target_: torchddc.EPL
  transitions: ${transitions}
  optimizer: auto
  ccp: auto
  steps: null
  max_steps: 200
  tolerance: 1.0e-8
