# Public benchmarks with real gaps, each by its published protocol. The default is told nothing about the data.
version: 1
studies:
  - name: AQI-36
    metrics: [gap_mae]
    data:
      # Scored on June, September, December and March.
      - {name: PM2.5, file: series/pm25_ground.csv, scale: none, scored: [[743, 1463], [2951, 3671], [5135, 5879], [7295, 8039]]}
    damage: [{name: outages, like: series/pm25_missing.csv}]
    methods: &methods
      - {method: auto, options: {uncertainty: true}}
      - linear
      - seasonal
      - means

  - name: Heaton
    metrics: [gap_rmse]
    data: [{name: temperature, file: fields/heaton_satellite.npz, key: truth, scale: none}]
    damage: [{name: clouds, like: fields/heaton_satellite.npz, key: observed}]
    methods: *methods

  - name: ETTh1
    metrics: [gap_mse]
    data:
      - {name: transformer, file: series/ETTh1.csv, crop: [[0, 14400]], scale: columns, scaled_rows: 8640, scored: [[11424, 14400]]}
    damage: [{name: a quarter, observed: 0.75}]
    methods: *methods

  - name: Hangzhou
    metrics: [gap_rmse]
    data: [{name: metro, file: traffic/hangzhou.mat, scale: none, unscored_value: 0}]
    damage: [{name: whole days, observed: 0.7, along: [2], numpy_seed: 1000}]
    methods: *methods
