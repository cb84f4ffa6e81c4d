# The paper's ImageNet-256 fine-tuning in miniature. The learning rate does not depend on the
# number of steps, which the tests choose.
seed: 0
data: {path: /run/scratch/x.h5, flip: true} # sandbox.py writes it
model: {network: dit, patch: 2, width: 32, depth: 2, heads: 2}
train: {loss: cufm, steps: 30, batch: 14, micro_batch: 3, lr: 1e-3, warmup: 5, bucket_mib: 0.05,
        checkpoint_every: 10}
