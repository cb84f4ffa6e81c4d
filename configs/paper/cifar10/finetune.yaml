# The paper's CIFAR-10 fine-tuning, on 2 GPUs. Give pretrain.yaml's model as --init.
# The paper names no weight decay.
seed: 0

data:
  # uaflow prepare cifar-10-batches-bin --out data/cifar10.h5
  path: data/cifar10.h5
  flip: true # the paper does not say; flow_matching's recipe flips

model:
  network: adm
  shape: [3, 32, 32]
  classes: 0
  width: 128
  multipliers: [2, 2, 2]
  depth: 4
  attention: [2]

train:
  precision: bf16_on_gpu # our choice; f32 on a CPU
  loss: cufm
  beta: 1
  times: edm
  steps: 39_063 # 100 epochs
  batch: 128
  lr: 1e-6
  head_lr: 1e-5
  warmup: 10_000
  beta1: 0.9
  beta2: 0.999
  clip: 1
  ema: 0.999
  dropout: 0.3

  # Our choice, which does not change the result.
  checkpoint_every: 5000

sample:
  solver: heun
  steps: 50
  grid: edm
  var_every: 4
