# Yokota and Hontani, section V. Noise levels in the names are on 0 to 255; sigma is on 0 to 1.
version: 1
studies:
  - name: step-rules
    convergence: true
    data: &peppers
      - {name: peppers, file: images/peppers.bmp, layout: HWC}
    damage:
      - {name: 30% missing, observed: 0.7, noise: gaussian, sigma: 0.07843}
    methods:
      - {name: "fixed, 0.0001", method: lrtv, options: {step_rule: fixed, primal_step: 0.0001, bounds: [0, 1], max_iter: 300}}
      - {name: "fixed, 0.001", method: lrtv, options: {step_rule: fixed, primal_step: 0.001, bounds: [0, 1], max_iter: 300}}
      - {name: "fixed, 0.01", method: lrtv, options: {step_rule: fixed, primal_step: 0.01, bounds: [0, 1], max_iter: 300}}
      - {name: "fixed, 0.1", method: lrtv, options: {step_rule: fixed, primal_step: 0.1, bounds: [0, 1], max_iter: 300}}
      - {name: "fixed, 1.0", method: lrtv, options: {step_rule: fixed, primal_step: 1.0, bounds: [0, 1], max_iter: 300}}
      - {name: "goldstein, 0.0001", method: lrtv, options: {step_rule: goldstein, primal_step: 0.0001, bounds: [0, 1], max_iter: 300}}
      - {name: "goldstein, 0.001", method: lrtv, options: {step_rule: goldstein, primal_step: 0.001, bounds: [0, 1], max_iter: 300}}
      - {name: "goldstein, 0.01", method: lrtv, options: {step_rule: goldstein, primal_step: 0.01, bounds: [0, 1], max_iter: 300}}
      - {name: "goldstein, 0.1", method: lrtv, options: {step_rule: goldstein, primal_step: 0.1, bounds: [0, 1], max_iter: 300}}
      - {name: "goldstein, 1.0", method: lrtv, options: {step_rule: goldstein, primal_step: 1.0, bounds: [0, 1], max_iter: 300}}
      - {name: "yokota, 0.0001", method: lrtv, options: {step_rule: yokota, primal_step: 0.0001, bounds: [0, 1], max_iter: 300}}
      - {name: "yokota, 0.001", method: lrtv, options: {step_rule: yokota, primal_step: 0.001, bounds: [0, 1], max_iter: 300}}
      - {name: "yokota, 0.01", method: lrtv, options: {step_rule: yokota, primal_step: 0.01, bounds: [0, 1], max_iter: 300}}
      - {name: "yokota, 0.1", method: lrtv, options: {step_rule: yokota, primal_step: 0.1, bounds: [0, 1], max_iter: 300}}
      - {name: "yokota, 1.0", method: lrtv, options: {step_rule: yokota, primal_step: 1.0, bounds: [0, 1], max_iter: 300}}

  # The paper has eight images and ten draws for each point; add entries under data for more.
  - name: noise-levels
    metrics: [psnr, ssim]
    data: *peppers
    damage:
      - {name: gaussian 10, observed: 0.7, noise: gaussian, sigma: 0.03922}
      - {name: gaussian 20, observed: 0.7, noise: gaussian, sigma: 0.07843}
      - {name: gaussian 30, observed: 0.7, noise: gaussian, sigma: 0.11765}
      - {name: gaussian 40, observed: 0.7, noise: gaussian, sigma: 0.15686}
      - {name: laplace 10, observed: 0.7, noise: laplace, sigma: 0.03922}
      - {name: laplace 20, observed: 0.7, noise: laplace, sigma: 0.07843}
      - {name: laplace 30, observed: 0.7, noise: laplace, sigma: 0.11765}
      - {name: laplace 40, observed: 0.7, noise: laplace, sigma: 0.15686}
    methods: &compared
      - {method: lrtv, options: {bounds: [0, 1]}}
      - lnrtc
      - gtv
      - spc_qv
      - spc_tv

  - name: missing-rates
    metrics: [psnr, ssim]
    data: *peppers
    damage:
      - {name: "gaussian, 10% missing", observed: 0.9, noise: gaussian, sigma: 0.07843}
      - {name: "gaussian, 30% missing", observed: 0.7, noise: gaussian, sigma: 0.07843}
      - {name: "gaussian, 50% missing", observed: 0.5, noise: gaussian, sigma: 0.07843}
      - {name: "gaussian, 70% missing", observed: 0.3, noise: gaussian, sigma: 0.07843}
      - {name: "gaussian, 90% missing", observed: 0.1, noise: gaussian, sigma: 0.07843}
      - {name: "laplace, 10% missing", observed: 0.9, noise: laplace, sigma: 0.07843}
      - {name: "laplace, 30% missing", observed: 0.7, noise: laplace, sigma: 0.07843}
      - {name: "laplace, 50% missing", observed: 0.5, noise: laplace, sigma: 0.07843}
      - {name: "laplace, 70% missing", observed: 0.3, noise: laplace, sigma: 0.07843}
      - {name: "laplace, 90% missing", observed: 0.1, noise: laplace, sigma: 0.07843}
    methods: *compared

  # In place of the paper's bootstrap sequence.
  - name: colour-video
    metrics: [psnr, ssim]
    data:
      - {name: news, file: video/news.mat, crop: [[0, 144], [0, 176], [0, 3], [0, 10]], layout: HWCT}
    damage:
      - {name: 90% observed, observed: 0.9, noise: gaussian, sigma: 0.03922}
      - {name: 50% observed, observed: 0.5, noise: gaussian, sigma: 0.03922}
    methods:
      - method: lrtv
        options: {tv_weights: [0.4, 0.4, 0, 0.2], rank_weights: [0.2, 0.2, 0.2, 0.4], bounds: [0, 1]}
      - lnrtc
      - gtv
      - spc_qv
      - spc_tv

  # In place of the paper's citrus and tomato volumes, which have 24 slices too.
  - name: mr-volume
    metrics: [sdr, ssim]
    data:
      - {name: brainweb, file: mri/brainweb.mat, crop: [[0, 181], [0, 217], [0, 24]], layout: HWD, slices: 2}
    damage:
      - {name: 90% observed, observed: 0.9, noise: gaussian, sigma: 0.05}
      - {name: 10% observed, observed: 0.1, noise: gaussian, sigma: 0.05}
    methods: *compared
