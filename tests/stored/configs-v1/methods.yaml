# Every model with its defaults, on the seven images.
version: 1
studies:
  - name: half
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
    methods:
      [halrtc, auto, nonlocal, smooth, tctv, lrtv, tsvd_tv, tdpg, lratm, tv, falrtc, lrmc, lnrtc, gtv, tnn, pstnn,
       tmac, mf_tv, lrtc_tv1, lrtc_tv2, spc_tv, spc_qv, fbcp, rtc]
