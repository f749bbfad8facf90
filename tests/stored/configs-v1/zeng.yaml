# Zeng, Chen, Xie and Ning, section V.
version: 1
studies:
  - name: table-1
    metrics: &all [psnr, ssim, fsim, ergas, sam]
    data:
      - {name: suzie, file: video/suzie.mat, layout: HWT, slices: 2}
    damage:
      - {name: 5% observed, observed: 0.05}
      - {name: 10% observed, observed: 0.1}
      - {name: 20% observed, observed: 0.2}
    methods: &compared [lratm, mf_tv, tmac, pstnn, tnn]

  # 40 slices, where the paper has 150.
  - name: mri
    metrics: *all
    data:
      - {name: brainweb, file: mri/brainweb.mat, layout: HWD, slices: 2}
    damage:
      - {name: 10% observed, observed: 0.1}
    methods: *compared

  # In place of the paper's Cuprite cube.
  - name: spectral
    metrics: *all
    data:
      - {name: jasper_ridge, file: spectral/jasper_ridge.mat, key: Y, cube: [100, 100, 198], layout: HWS, slices: 2}
    damage:
      - {name: 5% observed, observed: 0.05}
    methods: *compared
