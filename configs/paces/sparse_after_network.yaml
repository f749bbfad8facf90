# The schedule of nonlocal for a photograph with less than a quarter observed. Pass the folder of photographs as --data.
version: 1
method: nonlocal
options:
  start: network
  rounds: 12
  max_iter: 12
  pace: {ridges: [0.25, 0.08], momenta: [0.7], steps: 5, stride: 8}
crop: 72
damage:
  - {mask: entries, observed: 0.05, up_to: 0.25}
  - {mask: entries, observed: 0.07, up_to: 0.15}
  - {mask: pixels, observed: 0.1, up_to: 0.25}
shrink: [1, 2, 2, 3]
grey: 0.1
learning_rate: 0.05
schedule: decay
steps: 80
batch_size: 4
save_every: 40
