version: 1
title: "Table V: exact against decomposed"
description: >
  Four types at 60 requests/s from each of L locations, with up to A apps.
set:
  time_limit: 2s
vary:
  instance:
    L=5, A=4: {scenario: ../../paper/table5-l5-a4.yaml}
    L=7, A=4: {scenario: ../../paper/table5-l7-a4.yaml}
    L=15, A=4: {scenario: ../../paper/table5-l15-a4.yaml}
    L=15, A=12: {scenario: ../../paper/table5-l15-a12.yaml}
  method: [rpwa-d, delay-aware, mip]
plots:
  - {y: cost}
  - {y: solve_seconds}
