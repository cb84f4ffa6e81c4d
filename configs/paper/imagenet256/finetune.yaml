# The paper's ImageNet-256 fine-tuning of LFM's DiT-B/2, on 4 GPUs. Give the imported model as
# --init; docs/training.md goes through it. The paper names no weight decay.
seed: 0

data:
  # uaflow prepare imagenet/train --size 256 --vae sd-vae-ft-mse --out data/imagenet256-latents.h5
  path: data/imagenet256-latents.h5
  flip: true # the paper does not say; LFM's recipe flips

model:
  network: dit
  shape: [4, 32, 32]
  classes: 1000
  patch: 2
  width: 768
  depth: 12
  heads: 12
  reverse_time: true

train:
  precision: bf16_on_gpu # our choice; f32 on a CPU
  loss: cufm
  beta: 1
  steps: 225_205 # 90 epochs of 1,281,167 images
  batch: 512
  lr: 1e-5
  head_lr: 1e-5
  warmup: 1000
  beta1: 0.9
  beta2: 0.999
  clip: 1
  ema: 0.9999
  label_dropout: 0.1

  # Our choices, which do not change the result.
  micro_batch: 128
  checkpoint_every: 2500

sample:
  solver: heun
  steps: 50
  var_every: 4
