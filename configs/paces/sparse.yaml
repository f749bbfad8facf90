# The schedule of nonlocal for other data with less than a quarter observed. Pass the folder of photographs as --data.
version: 1
method: nonlocal
options:
  start: smooth
  rounds: 10
  max_iter: 10
  pace: {ridges: [0.45, 0.07], momenta: [0.7]}
crop: 64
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
