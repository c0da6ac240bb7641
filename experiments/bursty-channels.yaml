# Uplinks that stay good or bad for 20 slots on average. mw-channel follows their state.
slots: 1_000_000
runs: 10
policies: [mw-e, mw-channel]
network:
  sources: 8
  channels: 2
  priority: [4, 3, 2, 1, 5, 4, 1, 2]
  uplink_reliability:
    gilbert_elliott: {good: 0.9, bad: 0.1, to_bad: 0.05, to_good: 0.05}
  downlink_reliability: 0.8
  delay: 5
  generation: {uniform: [2, 4]}
