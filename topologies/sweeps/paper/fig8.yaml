version: 1
title: "Fig. 8: cost against network delay"
description: >
  Ten locations at 400 requests/s for each of four types, a deadline of 20 ms and twenty apps.
  Compare costs only where the methods admit the same load.
scenario: ../../paper/fig9-550.yaml
set:
  types.*.rate: 400
  cost.sites:  # the paper gives only their range; these are spread evenly over it
    {ap1: 5, ap2: 7, ap3: 8, ap4: 10, ap5: 12, ap6: 13, ap7: 15, ap8: 17, ap9: 18, ap10: 20}
  time_limit: 1s
vary:
  network delay:  # between two locations, which is two links
    2ms: {topology.links.*.delay: 1ms}
    4ms: {topology.links.*.delay: 2ms}
    6ms: {topology.links.*.delay: 3ms}
    8ms: {topology.links.*.delay: 4ms}
    10ms: {topology.links.*.delay: 5ms}
  method: [rpwa-d, delay-aware]
plots:
  - {y: cost}
  - {y: admitted_percent}
