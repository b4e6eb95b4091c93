version: 1
title: "Fig. 6: admitted load against workload and apps"
description: >
  Ten locations, a deadline of 10 ms, and five servers of 6 GHz.
scenario: ../../paper/fig3-factory.yaml
set:
  time_limit: 1s
vary:
  types.*.rate: 150 to 550 by 100
  apps:  # in all, shared equally by the four types
    4: {types.*.max_instances: 1}
    8: {types.*.max_instances: 2}
    12: {types.*.max_instances: 3}
  method: [rpwa-d, delay-aware]
plots:
  - {y: admitted_percent, panels: method, x_label: requests/s per location and type}
