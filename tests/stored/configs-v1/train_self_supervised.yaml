# As train_lrtv.yaml, but with no clean data: the loss is on observed entries that are held out.
version: 1
method: lrtv
options: {solver: pds, step_rule: fixed, max_iter: 10, learn: all}
crop: 32
damage: {mask: entries, observed: 0.3}
loss: self-supervised
held_out: 0.1
steps: 150
batch_size: 16
learning_rate: 0.05
