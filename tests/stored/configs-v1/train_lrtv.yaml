# Ten primal-dual iterations of LRTV, with steps and weights learned for each.
version: 1
method: lrtv
options: {solver: pds, step_rule: fixed, max_iter: 10, learn: all}
crop: 32
damage: {mask: entries, observed: 0.3}
loss: supervised
steps: 150
batch_size: 16
learning_rate: 0.05
