defaults:
  - _self_
  - data: simulated
  - estimator: [nfxp, ccp, npl] # a game's config makes this [epl, ccp, npl]
  - model: bus
  - override hydra/job_logging: none

# The simulated samples. Each model's config sets sizes that suit it.
replications: 250
agents: 100
periods: null # null is the model's horizon
theta: {} # true values that differ from the model's defaults, as +theta.RC=10
unobserved: null # state variables to hide from the estimators
seed: 0

# Estimation
transitions: null # the first stage: null (known), increments, frequencies or parameters
start: null # one start, or a list of them; null is the truth, or with data the model's defaults
starts: 1 # searches for each fit; those after the first begin at drawn points
fixed: null # a list of names, or values by name
covariance: null # hessian, bhhh, bhhh_agent, sandwich or cluster

# With data
bootstrap: 0 # resamples, whose spread replaces the standard errors
checkpoint: false # whether NFXP keeps its search, so that the same command resumes
counterfactual: {} # new values, or lists of them, as +counterfactual.RC=[4,6,8]
changes: {} # arguments of Model to replace in the counterfactual, as +changes.discount=0.9

# Where and how the work is done
device: auto # auto, cpu, cuda or cuda:N
memory: null # gigabytes for one chunk's samples
chunk_size: null # replications at once, in place of memory
shards: 1 # the number of parts into which the replications are split
shard: 0 # the part that this job does
output: outputs
figures: true

hydra:
  run:
    dir: ${output}/runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: ${output}/sweeps/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}
  job:
    name: torchddc
  callbacks:
    launch:
      _target_: torchddc.cli.main.Launch
  help:
    app_name: torchddc
    template: |
      Compare estimators by Monte Carlo, or estimate from data.

        torchddc                                       the bus model, by NFXP, CCP and NPL
        torchddc replications=1000 model.discount=0.99
        torchddc -m agents=50,200,800                  a sweep, with one report
        torchddc model=custom model._target_=my_module.make_model
        torchddc data=file data.path=buses.dta data.agent=bus_id data.choice=replace

      Groups (group=option)

      $APP_CONFIG_GROUPS
      Keys (key=value)

      $CONFIG
