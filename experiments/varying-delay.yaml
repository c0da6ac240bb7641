# Packets and acknowledgements overtake each other, and a fifth of the acknowledgements is lost.
slots: 1_000_000
runs: 10
policies: [mw-e, mw-enf]
network:
  sources: 8
  channels: 2
  priority: [4, 3, 2, 1, 5, 4, 1, 2]
  uplink_reliability: [1/8, 2/8, 3/8, 4/8, 5/8, 6/8, 7/8, 8/8]
  downlink_reliability: 0.8
  delay: {uniform: [2, 8]} # each way
  generation: {uniform: [2, 4]}
  feedback_reliability: 0.8
