version: 1
seed: 3
studies:
  - name: corner
    metrics: [psnr, rse]
    data:
      - {name: astronaut, layout: HWC, crop: [[30, 50], [96, 116]]}
    damage:
      - {name: half, mask: entries, observed: 0.5}
      - {name: noisy, mask: pixels, observed: 0.8, noise: gaussian, sigma: 0.05}
    methods:
      - {method: tnn, options: {max_iter: 20, tol: 0}}
      - {name: mostly TV, method: lrtv, options: {alpha: 0.9, max_iter: 20, tol: 0}}
