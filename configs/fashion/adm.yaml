# A small ADM UNet on Fashion-MNIST, trained with the log sigma head from the start.
seed: 0

data:
  path: /usr/share/datasets/fashion-mnist/train-images-idx3-ubyte.gz
  labels: /usr/share/datasets/fashion-mnist/train-labels-idx1-ubyte.gz

model:
  network: adm
  width: 32
  multipliers: [1, 1, 2]
  depth: 1
  attention: [4]

train:
  loss: marginal
  steps: 1500
  batch: 16
  lr: 3e-3
  warmup: 50
  schedule: linear
  beta2: 0.99
  ema: 0.99
  checkpoint_every: 500

sample:
  solver: euler
  steps: 16
  rule: squared # better calibrated than the paper's, at the same cost (docs/reports/results.md)
