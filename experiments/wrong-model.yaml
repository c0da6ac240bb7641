# What it costs to misjudge the sources' period. The truth is 15 slots.
slots: 200_000
runs: 10
policies: [mw-e]
network:
  sources: 8
  channels: 2
  priority: [4, 3, 2, 1, 5, 4, 1, 2]
  uplink_reliability: [1/8, 2/8, 3/8, 4/8, 5/8, 6/8, 7/8, 8/8]
  downlink_reliability: 0.8
  delay: 5
  generation: {periodic: 15}
sweep:
  assumed.generation.periodic: [1, 5, 10, 15, 20, 30]
