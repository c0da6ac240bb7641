# Figure 3a of Zhao and Kadota: uniform inter-generation periods, with means from 3 to 30 slots.
name: figure-3a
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
  network.generation.uniform:
    - [2, 4]
    - [4, 8]
    - [6, 12]
    - [8, 16]
    - [10, 20]
    - [12, 24]
    - [14, 28]
    - [16, 32]
    - [18, 36]
    - [20, 40]
