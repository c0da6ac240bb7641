# Figure 4b of Zhao and Kadota: the reliability of the downlink.
name: figure-4b
slots: 1_000_000
runs: 10
policies: [mw-e, mw-enf, mw-f, mw-s, randomized]
network:
  sources: 8
  channels: 2
  priority: [4, 3, 2, 1, 5, 4, 1, 2]
  uplink_reliability: 0.8
  delay: 5 # slots; acknowledgements take as long again
  generation: {uniform: [2, 4]}
sweep:
  network.downlink_reliability: {from: 0.2, to: 1, step: 0.05}
