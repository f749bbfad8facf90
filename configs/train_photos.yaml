# The network that get_model("unrolled", weights="photos") loads. Pass the folder of photographs as --data.
version: 1
method: unrolled
crop: 64
damage:
  - {mask: entries, observed: 0.35, up_to: 0.65}
  - {mask: entries, observed: 0.4, up_to: 0.6}
  - {mask: entries, observed: 0.45, up_to: 0.55}
  - {mask: entries, observed: 0.3, up_to: 0.9}
  - {mask: entries, observed: 0.15, up_to: 0.6}
  - {mask: entries, observed: 0.07, up_to: 0.15}
  - {mask: entries, observed: 0.04, up_to: 0.2}
  - {mask: pixels, observed: 0.1, up_to: 0.8}
  - {mask: text, observed: 0.7, up_to: 0.9, canvas: 256}
  - {mask: scratches, observed: 0.7, up_to: 0.9, canvas: 256}
shrink: [1, 2, 2, 3]
grey: 0.06
swapped: 0.5
tint: 0.4
grain: 0.03
optimiser: muon
learning_rate: 0.002
schedule: decay
steps: 27000
batch_size: 8
save_every: 500
