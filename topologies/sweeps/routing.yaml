version: 1
title: Least delay against fewest hops
description: >
  rpwa's own routing beside an ordinary Ryu app's, as the direct link from hub to town gets slower.
scenario: ../detour.yaml
mode: run
set:
  requests: 400
  dilation: 10
vary:
  topology.links.3.delay: [2ms, 6ms, 10ms]
  routing:
    least delay (rpwa): {}
    fewest hops (app):
      app: ../../controllers/shortest_path.py
      forwarding: app
      observe_links: yes
plots:
  - {y: measured_ms, x: topology.links.3.delay, x_label: delay of the direct link}
