# The paper's plain flow matching on CIFAR-10, with an ADM UNet on 2 GPUs.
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
  loss: mse
  times: edm
  steps: 390_625 # 1,000 epochs
  batch: 128
  lr: 1e-4
  beta1: 0.9
  beta2: 0.95
  clip: 0
  ema: 0.999
  dropout: 0.3

  # Our choice, which does not change the result.
  checkpoint_every: 5000

sample:
  solver: heun
  steps: 50
  grid: edm
