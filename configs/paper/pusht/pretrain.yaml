# The paper's image-based policy for Push-T: plain flow matching. The paper gives the crop, the
# horizons, the epochs, the batch and the rate. The networks are Diffusion Policy's, which it cites;
# the rest is ours.
seed: 0

data:
  path: data/pusht_cchi_v7_replay.zarr

policy:
  observe: image
  history: 2
  horizon: 16
  execute: 8
  image: 96
  crop: 76

model:
  network: unet1d
  width: 512
  multipliers: [1, 2, 4]
  kernel: 5
  trunk_width: 64
  keypoints: 32

train:
  precision: bf16_on_gpu # our choice; f32 on a CPU
  loss: mse
  steps: 94_563 # 1,000 epochs of all 206 episodes
  batch: 256
  lr: 1e-4

  # Our choices.
  warmup: 500
  schedule: cosine
  ema: 0.999
  checkpoint_every: 5000

sample:
  solver: euler
  steps: 10
