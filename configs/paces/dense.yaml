# The schedule of nonlocal for other data with a quarter or more observed. Pass the folder of photographs as --data.
version: 1
method: nonlocal
options:
  start: smooth
  rounds: 8
  max_iter: 8
  pace: {ridges: [0.45, 0.12], momenta: [0.5]}
crop: 64
damage:
  - {mask: entries, observed: 0.25, up_to: 0.75}
  - {mask: entries, observed: 0.4, up_to: 0.6}
  - {mask: pixels, observed: 0.3, up_to: 0.8}
  - {mask: scratches, observed: 0.8, up_to: 0.9, canvas: 256}
shrink: [1, 2, 2, 3]
grey: 0.1
learning_rate: 0.05
schedule: decay
steps: 80
batch_size: 4
save_every: 40
