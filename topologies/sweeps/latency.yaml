version: 1
title: Measured latency against load
scenario: ../../rpwa_plugin/experiment/demo.yaml
mode: run
set:
  duration: 2s
  dilation: 20  # left to itself, each run takes some 100 s, for a smaller error
vary:
  types.control.rate: [40, 100, 160]
  seed: 1 to 3
