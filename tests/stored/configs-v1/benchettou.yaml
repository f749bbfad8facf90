# Benchettou, Bentbib and Bouhamidi, section 6.
version: 1
studies:
  - name: text-removal
    convergence: true
    metrics: [psnr, rse]
    data:
      - {name: barbara, file: images/barbara.bmp, layout: HWC}
    damage:
      - {name: text, file: masks/text.bmp}
    methods:
      - {name: plain, method: tdpg, options: {acceleration: null}}
      - {name: nesterov, method: tdpg, options: {acceleration: nesterov}}
      - {name: mpe, method: tdpg, options: {acceleration: mpe}}
      - {name: rre, method: tdpg, options: {acceleration: rre}}

  - name: video
    metrics: [psnr, rse]
    data:
      - {name: news, file: video/news.mat, crop: [[0, 144], [0, 176], [0, 3], [0, 10]], grey: 2, layout: HWT}
    damage:
      - {name: 20% observed, observed: 0.2}
    methods:
      - {name: section 6.2, method: tdpg, options: {acceleration: rre, step_size: 0.2, threshold: 0.6, tv_weight: 0.02}}
      - {name: a tenth of its weights, method: tdpg, options: {step_size: 0.2, threshold: 0.06, tv_weight: 0.002}}
      - {name: defaults, method: tdpg}
      - tv
      - tnn
      - tctv

  # The first row of Table 2; the other images and masks are not at hand.
  - name: comparison
    metrics: [psnr, rse]
    data:
      - {name: airplane, file: images/airplane.bmp, layout: HWC}
    damage:
      - {name: 40% observed, observed: 0.4}
    methods: [falrtc, halrtc, tnn, fbcp, rtc, tdpg]
