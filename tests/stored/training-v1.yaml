version: 1
method: tv
options: {solver: pds, step_rule: fixed, max_iter: 3}
crop: 8
damage: {mask: entries, observed: 0.5}
loss: self-supervised
steps: 4
batch_size: 4
save_every: 2
