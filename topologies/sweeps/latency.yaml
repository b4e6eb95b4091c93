version: 1
title: Measured latency against load
scenario: ../../rpwa_plugin/experiment/demo.yaml
mode: run
set:
  requests: 600
vary:
  types.control.rate: [40, 100, 160]
  seed: 1 to 3
