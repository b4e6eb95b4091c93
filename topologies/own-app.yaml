# Python's own web server, unmodified, as the app. Each access point is too far from the other's.
version: 1
topology:
  links:
    - {between: [east, west], delay: 60ms}
types:
  web:
    command: python3 -m http.server 8080
    port: 8080
    protocol: http
    deadline: 100ms
    cycles_per_request: 4e6
    min_cpu: 0.4GHz
    max_cpu: 0.5GHz
    rate: 10
servers:
  edge: {cpu: 0.5GHz}
