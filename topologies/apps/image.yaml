# An OCI image as the app. `./build-image site.tar` makes it; the file of `docker save` works alike.
version: 1
topology:
  links:
    - {between: [mast, hub], delay: 5ms}
types:
  site:
    image: docker-archive:site.tar
    port: 80
    protocol: http
    deadline: 50ms
    cycles_per_request: 2e6
    sizes: constant
    min_cpu: 0.4GHz
    max_cpu: 0.4GHz
demand:
  mast: {site: 80}
servers:
  edge: {cpu: 2GHz}
cost: {sites: {mast: 100}}
