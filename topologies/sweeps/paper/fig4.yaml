version: 1
title: "Fig. 4: admitted load against workload"
description: >
  Ten locations, twelve apps and five servers of 6 GHz.
scenario: ../../paper/fig3-factory.yaml
set:
  time_limit: 1s
vary:
  types.*.rate: 205 to 265 by 30
  vertical:
    Tactile Internet (5 ms): {types.*.deadline: 5ms}
    factory automation (10 ms): {types.*.deadline: 10ms}
    smart grids (20 ms): {types.*.deadline: 20ms}
    transportation (50 ms): {types.*.deadline: 50ms}
    telesurgery (110 ms): {types.*.deadline: 110ms}
  method: [rpwa-d, delay-aware]
plots:
  - {y: admitted_percent, panels: method, x_label: requests/s per location and type}
