# Gives the model of pretrain.yaml (pass it as --init) the log sigma head.
seed: 1

data:
  path: data/pusht_cchi_v7_replay.zarr

policy:
  observe: pusht
  history: 2
  horizon: 16
  execute: 8
  noise: 1

train:
  loss: marginal
  steps: 3000
  batch: 256
  lr: 3e-4
  head_lr: 3e-3
  warmup: 50
  schedule: cosine
  beta2: 0.99
  ema: 0.995
  checkpoint_every: 5000

sample:
  solver: euler
  steps: 10
  # Sparse updates, each over one step, predict failure better than dense ones
  # (docs/reports/pusht.md).
  var_every: 4
  span: step
  score_units: model
