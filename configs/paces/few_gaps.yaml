# The schedule of nonlocal for a picture with a few scratches or holes. Pass the folder of photographs as --data.
version: 1
method: nonlocal
options:
  start: smooth
  rounds: 8
  max_iter: 8
  pace: {ridges: [0.5, 0.13], momenta: [0.7], steps: 6, stride: 5, reach: 10, on_gaps: true}
crop: 80
damage:
  - {mask: text, observed: 0.8, up_to: 0.9, canvas: 256}
  - {mask: scratches, observed: 0.8, up_to: 0.9, canvas: 256}
shrink: [1, 1, 2]
grey: 0.1
learning_rate: 0.05
schedule: decay
steps: 100
batch_size: 4
save_every: 40
