# The network that get_model("unrolled", weights="scattered") loads. Pass the folder of photographs as --data.
version: 1
method: unrolled
options: {width: 32}
crop: 64
damage:
  - {mask: entries, observed: 0.35, up_to: 0.65}
  - {mask: entries, observed: 0.4, up_to: 0.6}
  - {mask: entries, observed: 0.45, up_to: 0.55}
  - {mask: entries, observed: 0.5, up_to: 0.95}
  - {mask: entries, observed: 0.22, up_to: 0.6}
  - {mask: pixels, observed: 0.22, up_to: 0.9}
shrink: [1, 2, 2, 3]
grey: 0.06
swapped: 0.5
tint: 0.4
grain: 0.03
optimiser: muon
learning_rate: 0.003
schedule: decay
steps: 20000
batch_size: 8
save_every: 500
