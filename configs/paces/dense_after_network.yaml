# The schedule of nonlocal for a photograph with a quarter or more observed. Pass the folder of photographs as --data.
version: 1
method: nonlocal
options:
  start: network
  rounds: 5
  max_iter: 5
  pace: {ridges: [0.27, 0.13], momenta: [0.85], steps: 5, stride: 9, members: 120}
crop: 96
damage:
  - {mask: entries, observed: 0.25, up_to: 0.75}
  - {mask: entries, observed: 0.4, up_to: 0.6}
  - {mask: pixels, observed: 0.3, up_to: 0.8}
shrink: [1, 2, 2, 3]
grey: 0.06
swapped: 0.5
tint: 0.4
grain: 0.03
learning_rate: 0.05
schedule: decay
steps: 160
batch_size: 4
save_every: 40
