# The network of iberia.graphml.
graph [
  node [ id 0 label "Madrid" Longitude -3.7 Latitude 40.42 ]
  node [ id 1 label "Lisboa" Longitude -9.14 Latitude 38.72 ]
  node [ id 2 label "M&#225;laga" Longitude -4.42 Latitude 36.72 ]
  node [ id 3 label "Barcelona" Longitude 2.17 Latitude 41.39 ]
  edge [ source 0 target 1 LinkSpeedRaw 1000000000.0 ]
  edge [ source 1 target 2 ]
  edge [ source 2 target 0 ]
  edge [ source 0 target 3 ]
]
