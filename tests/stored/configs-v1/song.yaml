# Song, Du, Zhang and Zhang, Table 1, without Lena.
version: 1
studies:
  - name: table-1
    metrics: [psnr, rse]
    data:
      - {name: airplane, file: images/airplane.bmp, layout: HWC}
      - {name: baboon, file: images/baboon.bmp, layout: HWC}
      - {name: barbara, file: images/barbara.bmp, layout: HWC}
      - {name: facade, file: images/facade.bmp, layout: HWC}
      - {name: house, file: images/house.bmp, layout: HWC}
      - {name: peppers, file: images/peppers.bmp, layout: HWC}
      - {name: sailboat, file: images/sailboat.bmp, layout: HWC}
    damage:
      - {name: 50% observed, observed: 0.5}
    methods: [tsvd_tv, fbcp, tnn, halrtc, lrtc_tv1, lrtc_tv2]
