# Three sources with unlike penalties. The station knows every age, so `bounds` gives the true optimum.
slots: 1_000_000
runs: 10
policies: [mw-penalty, mw-e]
network:
  sources: 3
  channels: 1
  priority: [1, 1, 15]
  penalty: [{power: 3}, {power: 2}, linear]
  uplink_reliability: [0.8, 0.7, 0.9]
  generation: {periodic: 1} # a fresh packet in every slot
