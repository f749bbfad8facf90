# The schedule of nonlocal for a very small photograph. Pass the folder of photographs as --data.
version: 1
method: nonlocal
options:
  start: network
  rounds: 4
  max_iter: 4
  pace: {ridges: [0.3, 0.13], momenta: [0.85], steps: 5, members: 96}
crop: 32
damage:
  - {mask: entries, observed: 0.25, up_to: 0.75}
  - {mask: entries, observed: 0.4, up_to: 0.6}
  - {mask: pixels, observed: 0.3, up_to: 0.8}
shrink: [2, 4, 8]
grey: 0.1
learning_rate: 0.05
schedule: decay
steps: 120
batch_size: 16
save_every: 40
