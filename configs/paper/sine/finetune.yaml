# The paper's fine-tuning on the sine-wave task. Give pretrain.yaml's model as --init.
# The paper names one rate, which the head shares.
seed: 1

data:
  path: sine

model:
  network: unet1d
  width: 64
  multipliers: [1, 2, 4]

train:
  precision: bf16_on_gpu # our choice; f32 on a CPU
  loss: cufm
  steps: 10_000
  batch: 4096
  lr: 1e-5

  # These do not change the result.
  micro_batch: 1024
  checkpoint_every: 2000

sample:
  solver: euler
  steps: 100
  score: sum
