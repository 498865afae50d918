# Your own subclass of Estimator. Add its arguments as +estimator.custom.name=value.
custom:
  _target_: ???
  transitions: ${transitions}
