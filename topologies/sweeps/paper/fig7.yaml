version: 1
title: "Fig. 7: utilization against server capacity"
description: >
  Ten locations, a deadline of 10 ms, twelve apps and five servers. Where the paper draws 0% for
  no plan, there is a cross.
scenario: ../../paper/fig3-factory.yaml
set:
  time_limit: 1s
vary:
  servers.*.cpu: 4GHz to 6.8GHz by 0.7GHz
  rate:
    150 requests/s: {types.*.rate: 150}
    200 requests/s: {types.*.rate: 200}
  method: [rpwa-d, delay-aware]
plots:
  - {y: utilization_percent, panels: method, x_label: server capacity}
  - {y: admitted_percent, panels: method, x_label: server capacity}
