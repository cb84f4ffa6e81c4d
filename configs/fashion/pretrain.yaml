# Plain flow matching on Fashion-MNIST (Debian's dataset-fashion-mnist). Within a few minutes of two
# cores, many small steps of a narrow DiT go further than fewer steps of a wide one.
seed: 0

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
  loss: mse
  steps: 10800
  batch: 16
  lr: 4e-3
  warmup: 100
  beta1: 0.95
  beta2: 0.99
  weight_decay: 0.02
  ema: 0.99

sample:
  solver: euler
  steps: 16
