# The network of Zhao and Kadota's evaluation, under every built-in policy of the plain model.
name: quickstart
seed: 1
slots: 1_000_000
runs: 10
policies: [mw-e, mw-enf, mw-f, mw-s, randomized, round-robin, max-age, whittle]
network:
  sources: 8
  channels: 2 # sources that may transmit in one slot
  priority: [4, 3, 2, 1, 5, 4, 1, 2]
  uplink_reliability: [1/8, 2/8, 3/8, 4/8, 5/8, 6/8, 7/8, 8/8]
  downlink_reliability: 0.8
  delay: 5 # slots; acknowledgements take as long again
  generation: {uniform: [2, 4]} # slots between a source's packets
