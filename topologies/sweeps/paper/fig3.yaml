version: 1
title: "Fig. 3: admitted load against apps"
description: >
  Ten locations at 235 requests/s for each of four types, and five servers of 6 GHz.
scenario: ../../paper/fig3-factory.yaml
set:
  time_limit: 1s
vary:
  apps:  # in all, shared equally by the four types
    4: {types.*.max_instances: 1}
    8: {types.*.max_instances: 2}
    12: {types.*.max_instances: 3}
  vertical:
    Tactile Internet (5 ms): {types.*.deadline: 5ms}
    factory automation (10 ms): {types.*.deadline: 10ms}
    smart grids (20 ms): {types.*.deadline: 20ms}
    transportation (50 ms): {types.*.deadline: 50ms}
    telesurgery (110 ms): {types.*.deadline: 110ms}
  method: [rpwa-d, delay-aware]
plots:
  - {y: admitted_percent, x: apps, panels: method}
