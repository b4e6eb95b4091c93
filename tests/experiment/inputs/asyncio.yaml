# One event loop, which waits for five requests at a time on average.
topology: {links: [{between: [a, b], delay: 1ms}]}
access_points: [a]
types:
  web:
    command: python3 event_loop.py 50
    port: 8080
    protocol: http
    deadline: 100ms
    cycles_per_request: 2.5e6
    sizes: constant
    waiting: 50ms
    blocking: false
    min_cpu: 1GHz
    max_cpu: 1GHz
    rate: 100
servers: {box: {cpu: 4GHz}}
