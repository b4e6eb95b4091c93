# Four processes. Each has 0.5 GHz, and computes for 3 ms of one of this machine's cores.
topology: {links: [{between: [a, b], delay: 1ms}]}
access_points: [a]
types:
  web:
    command: gunicorn --bind 0.0.0.0:8080 --workers 4 wsgi:app
    env: {CPU_MS: 3, WAIT_MS: 0}
    port: 8080
    protocol: http
    deadline: 100ms
    cycles_per_request: 1.2e7
    sizes: constant
    workers: 4
    min_cpu: 2GHz
    max_cpu: 2GHz
    rate: 90
servers: {box: {cpu: 4GHz}}
