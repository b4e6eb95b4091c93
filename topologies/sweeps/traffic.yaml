version: 1
title: Long-run latency under steadier traffic
scenario: ../../rpwa_plugin/experiment/demo.yaml
mode: simulate
set:
  method: delay-aware
vary:
  types.control.rate: [40, 100, 160]
  traffic:
    Poisson: {}
    periodic, of one size: {types.*.arrivals: periodic, types.*.sizes: constant}
