# The default method, told nothing: no layout and no option.
version: 1
studies:
  - name: images
    data: &seven
      - {name: airplane, file: images/airplane.bmp}
      - {name: baboon, file: images/baboon.bmp}
      - {name: barbara, file: images/barbara.bmp}
      - {name: facade, file: images/facade.bmp}
      - {name: house, file: images/house.bmp}
      - {name: peppers, file: images/peppers.bmp}
      - {name: sailboat, file: images/sailboat.bmp}
    damage:
      - {name: 10% observed, observed: 0.1}
      - {name: text, file: masks/text.bmp}
    methods: [auto]

  - name: noise
    data: *seven
    damage:
      - {name: gaussian 20, observed: 0.7, noise: gaussian, sigma: 0.07843}
    methods:
      - {method: auto, options: {sigma: null}}
      - {method: lrtv, options: {bounds: [0, 1]}}

  - name: volumes
    data:
      - {name: brainweb, file: mri/brainweb.mat, slices: 2}
      - {name: cave_cloth, file: spectral/cave_cloth.mat, slices: 2}
    damage:
      - {name: 10% observed, observed: 0.1}
    methods: [auto, smooth]

  - name: video
    data:
      - {name: suzie, file: video/suzie.mat, slices: 2}
    damage:
      - {name: 5% observed, observed: 0.05}
    methods: [auto, smooth]

  # The rest sets it beside the other models: the likely winners.
  - name: large
    data:
      - {name: news, file: video/news.mat}
      - {name: jasper_ridge, file: spectral/jasper_ridge.mat, key: Y, cube: [100, 100, 198], slices: 2}
    damage:
      - {name: 10% observed, observed: 0.1}
    methods: [auto, nonlocal, smooth, tctv]

  - name: traffic
    data:
      - {name: hangzhou, file: traffic/hangzhou.mat}
      - {name: birmingham, file: traffic/birmingham.mat, missing_value: 0}
    damage:
      - {name: 30% observed, observed: 0.3}
      - {name: 70% observed, observed: 0.7}
      - {name: 30% of the days missing, observed: 0.7, along: [2]}
    methods: &rivals [auto, nonlocal, smooth, tctv, lratm, halrtc, tnn, tmac, spc_tv]

  - name: occlusion
    data:
      - {name: facade, file: images/facade.bmp}
    damage:
      - {name: occluded, file: masks/facade_occluded.png, missing_value: 0}
    methods: *rivals
