# @package _global_
# Normal shocks. Use estimator=nfxp.
model:
  _target_: torchddc.models.work_or_study
  horizon: 10
  discount: 0.9
agents: 200
replications: 20
