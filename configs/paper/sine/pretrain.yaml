# The paper's sine-wave task: plain flow matching. The paper gives the batch, the steps and the
# rate, and says "a 1D UNet". The network's size and all else are ours.
seed: 0

data:
  path: sine

model:
  network: unet1d
  width: 64
  multipliers: [1, 2, 4]

train:
  precision: bf16_on_gpu # our choice; f32 on a CPU
  loss: mse
  steps: 40_000
  batch: 4096
  lr: 1e-4

  # These do not change the result.
  micro_batch: 1024
  checkpoint_every: 2000

sample:
  solver: euler
  steps: 100
