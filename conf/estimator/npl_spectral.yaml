# For games.
npl_spectral:
  _target_: torchddc.NPL
  transitions: ${transitions}
  optimizer: auto
  ccp: auto
  spectral: true
  max_steps: 200
