# The paper's ImageNet-128 fine-tuning, on 4 GPUs. Give pretrain.yaml's model as --init.
# The paper names no weight decay.
seed: 0

data:
  # uaflow prepare imagenet/train --size 128 --vae sd-vae-ft-mse --out data/imagenet128-latents.h5
  path: data/imagenet128-latents.h5
  flip: true # the paper does not say; LFM's recipe flips

model:
  network: dit
  shape: [4, 16, 16]
  classes: 1000
  patch: 2
  width: 768
  depth: 12
  heads: 12

train:
  precision: bf16_on_gpu # our choice; f32 on a CPU
  loss: cufm
  beta: 1
  steps: 125_114 # 100 epochs of 1,281,167 images
  batch: 1024
  lr: 2e-5
  head_lr: 2e-5
  warmup: 1000
  beta1: 0.9
  beta2: 0.999
  clip: 1
  ema: 0.9999
  label_dropout: 0.1

  # Our choices, which do not change the result.
  micro_batch: 256
  checkpoint_every: 5000

sample:
  solver: heun
  steps: 50
  var_every: 4
