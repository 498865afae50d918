finite_dependence:
  _target_: torchddc.FiniteDependence
  transitions: ${transitions}
  optimizer: auto
  ccp: auto
  choice: null
