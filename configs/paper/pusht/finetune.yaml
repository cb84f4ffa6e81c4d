# Gives the model of pretrain.yaml (pass it as --init) the log sigma head. The paper states no
# schedule for this stage on Push-T: the rate is that of its other tasks without images.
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
  loss: cufm
  beta: 1
  steps: 9_456 # 100 epochs
  batch: 256
  lr: 1e-5
  head_lr: 1e-4
  ema: 0.999
  checkpoint_every: 5000

sample:
  solver: euler
  steps: 10
  var_every: 1
  score: sum
  score_units: model
