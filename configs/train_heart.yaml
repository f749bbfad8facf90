# L+S-Net for dynamic MRI from a seventh of the lines. Pass a series of frames, T x H x W, as --data.
version: 1
method: unrolled
options: {architecture: low_rank_plus_sparse, width: 16, max_iter: 6}
layout: THW
crop: 64
frames: 10
measurement: {kind: mri, coils: 1, observed: 0.14}
optimiser: muon
learning_rate: 0.004
schedule: decay
steps: 1500
batch_size: 2
save_every: 300
