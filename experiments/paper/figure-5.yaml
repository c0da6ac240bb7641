# Figure 5 of Zhao and Kadota: the delay to the destinations.
name: figure-5
slots: 1_000_000
runs: 10
policies: [mw-e, mw-enf, mw-f, mw-s, randomized]
network:
  sources: 8
  channels: 2
  priority: [4, 3, 2, 1, 5, 4, 1, 2]
  uplink_reliability: [1/8, 2/8, 3/8, 4/8, 5/8, 6/8, 7/8, 8/8]
  downlink_reliability: 0.8
  generation: {uniform: [2, 4]}
sweep:
  network.delay: {from: 1, to: 20} # the feedback delay follows it
