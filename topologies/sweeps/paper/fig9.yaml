version: 1
title: "Fig. 9: cost against workload"
description: >
  Ten locations, a deadline of 20 ms and twenty apps. Compare costs only where the methods admit
  the same load.
scenario: ../../paper/fig9-550.yaml
set:
  cost.sites:  # the paper gives only their range; these are spread evenly over it
    {ap1: 5, ap2: 7, ap3: 8, ap4: 10, ap5: 12, ap6: 13, ap7: 15, ap8: 17, ap9: 18, ap10: 20}
  time_limit: 1s
vary:
  types.*.rate: 250 to 650 by 100
  method: [rpwa-d, delay-aware]
plots:
  - {y: cost, x_label: requests/s per location and type}
  - {y: admitted_rps, x_label: requests/s per location and type}
