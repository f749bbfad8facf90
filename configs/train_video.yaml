# A network for one video, from its own observed entries. Pass an H x W x T array with NaN in its gaps as --data.
version: 1
method: unrolled
options: {axes: 3, width: 24, max_iter: 3}
layout: HWT
crop: 18
loss: self-supervised
held_out: 0.15
optimiser: muon
learning_rate: 0.003
schedule: decay
steps: 600
batch_size: 12
save_every: 200
