version: 1
title: "Fig. 5: admitted load against locations"
description: >
  A deadline of 10 ms, 235 requests/s for each of four types, and five servers of 6 GHz.
scenario: ../../paper/table5-l15-a12.yaml
set:
  topology.links.*.delay: 0.75ms
  types.*.rate: 235
  servers.c6.count: 5
  time_limit: 1s
vary:
  locations:
    5: {access_points: [ap1, ap2, ap3, ap4, ap5]}
    7: {access_points: [ap1, ap2, ap3, ap4, ap5, ap6, ap7]}
    10: {access_points: [ap1, ap2, ap3, ap4, ap5, ap6, ap7, ap8, ap9, ap10]}
    12: {access_points: [ap1, ap2, ap3, ap4, ap5, ap6, ap7, ap8, ap9, ap10, ap11, ap12]}
    15: {access_points: [ap1, ap2, ap3, ap4, ap5, ap6, ap7, ap8, ap9, ap10, ap11, ap12, ap13, ap14, ap15]}
  apps:  # in all, shared equally by the four types
    4: {types.*.max_instances: 1}
    8: {types.*.max_instances: 2}
    12: {types.*.max_instances: 3}
  method: [rpwa-d, delay-aware]
plots:
  - {y: admitted_percent, panels: method}
