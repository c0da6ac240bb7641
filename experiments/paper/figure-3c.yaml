# Figure 3c of Zhao and Kadota: periodic generation, with periods from 3 to 30 slots.
name: figure-3c
slots: 1_000_000
runs: 10
policies: [mw-e, mw-enf, mw-f, mw-s, randomized]
network:
  sources: 8
  channels: 2
  priority: [4, 3, 2, 1, 5, 4, 1, 2]
  uplink_reliability: [1/8, 2/8, 3/8, 4/8, 5/8, 6/8, 7/8, 8/8]
  downlink_reliability: 0.8
  delay: 5 # slots; acknowledgements take as long again
sweep:
  network.generation.periodic: {from: 3, to: 30, step: 3}
