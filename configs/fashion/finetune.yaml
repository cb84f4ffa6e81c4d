# Gives the model of pretrain.yaml (pass it as --init) the log sigma head. Pretraining kept its
# learning rate constant, and this stage takes it down to 0.
seed: 1

data:
  path: /usr/share/datasets/fashion-mnist/train-images-idx3-ubyte.gz
  labels: /usr/share/datasets/fashion-mnist/train-labels-idx1-ubyte.gz

model:
  network: dit
  patch: 4
  width: 64
  mlp_width: 192
  depth: 3
  heads: 4

train:
  loss: marginal
  steps: 6000
  batch: 16
  lr: 3e-3
  head_lr: 4e-3
  warmup: 100
  schedule: linear
  beta1: 0.95
  beta2: 0.99
  weight_decay: 0.02
  ema: 0.99

sample:
  solver: euler
  steps: 16
  rule: squared # better calibrated than the paper's, at the same cost (docs/reports/results.md)
